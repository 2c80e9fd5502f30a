"""Layer 5: splines, quadrature and the banded Newton solve. Arrays in, arrays and a status out."""
