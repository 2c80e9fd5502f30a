"""A frozen copy of a model and its data, as functions of one unconstrained vector z."""
