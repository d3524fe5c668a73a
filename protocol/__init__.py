"""What agents say and compute. No sockets, clock, files or cvxpy."""
