"""Finding the maximum of a marginal likelihood."""
