"""The marginal likelihood: random effects are integrated out, in one small block for each subject."""
