"""Reading users' columns, times and labels as arrays."""
