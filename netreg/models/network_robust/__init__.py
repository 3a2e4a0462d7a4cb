"""Additive effects under node shocks. Internal."""
