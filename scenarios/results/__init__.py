"""What a run found, and the references that it is compared with."""
