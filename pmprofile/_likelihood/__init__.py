"""The likelihoods, their protocol and the choice between them: from z to value, gradient and curvature."""
