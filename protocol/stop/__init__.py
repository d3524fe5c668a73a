"""Knowing when to stop: certificates of optimality and of infeasibility, by tree sums."""
