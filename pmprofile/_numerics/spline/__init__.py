"""The profiled spline: its mesh, banded Newton, and implicit derivatives."""
