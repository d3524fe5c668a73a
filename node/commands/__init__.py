"""The commands, one file each. They import numerical libraries only when they run."""
