"""Tracing `rhs` and g, their derivatives by PyTensor, the generated code, and the Ops."""
