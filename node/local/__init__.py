"""A whole scenario on this machine, over TCP."""
