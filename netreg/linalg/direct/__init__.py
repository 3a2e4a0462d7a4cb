"""Factorizations, and the exact entries of an inverse. Internal."""
