"""The immutable problem that is made from a declaration and its data."""
