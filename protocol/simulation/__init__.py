"""A whole network in one process, on a seeded queue in place of sockets."""
