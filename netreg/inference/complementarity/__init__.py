"""Estimators of effects that do not add up. Internal."""
