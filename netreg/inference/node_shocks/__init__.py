"""Estimators that allow for a shock at each node. Internal."""
