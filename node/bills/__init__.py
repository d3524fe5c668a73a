"""A live node's energy and bill, slot by slot."""
