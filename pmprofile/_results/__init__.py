"""What users hold, the functions that return it, and its storage."""
