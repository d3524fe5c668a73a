"""Splitting a scenario into one folder for each node, and the files that start them."""
