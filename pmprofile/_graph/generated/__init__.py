"""The code that is generated for each solver, and what must be seen in a graph to write it."""
