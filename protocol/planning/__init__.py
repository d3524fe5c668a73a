"""The steps of an epoch that find its plan: the local model, the solves, and the turns."""
