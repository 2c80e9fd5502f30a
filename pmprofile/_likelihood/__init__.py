"""A frozen copy of a model and its data: from free values and a setting to value, gradient and curvature."""
