"""Additive effects. Internal."""
