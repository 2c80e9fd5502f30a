"""The likelihood of an ODE with noise in the dynamics."""
