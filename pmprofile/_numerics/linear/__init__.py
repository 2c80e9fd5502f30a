"""The exact solution of x' = A x + b, from the eigenvalues of A. A march takes it in place of steps."""
