"""Layer 4: tracing `rhs` and g, their derivatives by PyTensor, and the Ops."""
