"""Graphs as scalar terms, and those as LLVM code."""
