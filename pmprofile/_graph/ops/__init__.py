"""The Ops that join the solvers to a PyMC graph."""
