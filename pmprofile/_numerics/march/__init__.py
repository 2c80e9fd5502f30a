"""The exact solution of an ODE, by marching from t0 with error control, and its derivatives."""
