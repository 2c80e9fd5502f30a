"""Layer 2: the lambda ladder, knot refinement, covariance, sampling and comparison."""
