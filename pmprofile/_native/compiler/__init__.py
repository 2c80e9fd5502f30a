"""Changes to numba's compiler: for speed, and for the checked mode."""
