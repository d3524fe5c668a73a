"""A deployed node: started from its own config, with its state on disk."""
