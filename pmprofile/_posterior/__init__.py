"""Sampling, its check, and leave-one-out."""
