"""Sparse matrices, blocks of vectors, and sums within groups. Internal."""
