"""What users hold, and its storage."""
