"""The pages: a node's own, the whole network's, and the report."""
