"""Random effects, integrated out by Laplace's method in one small block for each subject."""
