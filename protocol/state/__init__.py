"""What an agent keeps across epochs and restarts."""
