"""The public functions. Each checks its arguments, calls one routine, and words the warnings."""
