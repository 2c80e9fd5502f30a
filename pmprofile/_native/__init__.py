"""Pointers, symbols and caches, and every use of another library's private interface."""
