"""Quadratic forms and their corrections. Internal."""
