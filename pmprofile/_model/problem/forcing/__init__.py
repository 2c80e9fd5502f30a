"""What is done to the system from outside, as columns of theta and tables for the solvers."""
