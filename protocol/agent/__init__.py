"""One agent, without I/O. Start at `machine.py`."""
