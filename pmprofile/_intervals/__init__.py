"""The uncertainty of a fit: covariance, profiles, the bootstrap and bands."""
