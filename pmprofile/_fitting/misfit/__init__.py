"""Whether the data reject a fit, and what to do then."""
