"""Energy problems: devices behind a shared connection, or on the buses of a grid."""
