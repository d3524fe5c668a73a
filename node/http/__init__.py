"""A node's HTTP routes, and what they answer."""
