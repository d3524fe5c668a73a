"""What is optimised: scenario files, device models and their local solvers."""
