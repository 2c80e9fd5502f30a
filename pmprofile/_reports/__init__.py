"""Layer 1: plots, example data and the demo."""
