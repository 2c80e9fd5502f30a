"""Starts, the ladder and the search for the best optimum."""
