"""Local problems: stated in cvxpy, compiled once, solved warm."""
