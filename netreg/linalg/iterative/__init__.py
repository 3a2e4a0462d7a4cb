"""Conjugate gradients, their preconditioners, and eigenvalues. Internal."""
