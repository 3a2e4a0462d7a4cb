"""Least squares, its normalization, covariances and predictions. Internal."""
