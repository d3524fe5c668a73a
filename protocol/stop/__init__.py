"""Knowing when to stop: certificates of optimality and of infeasibility. Start at `rule.py`."""
