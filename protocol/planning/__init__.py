"""The steps of an epoch that take more than a few lines: the local model, and the two solves."""
