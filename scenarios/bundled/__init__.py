"""The scenarios that ship with peerwatt."""
