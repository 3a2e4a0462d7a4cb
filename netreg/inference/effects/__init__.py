"""Intervals, contrasts, tests and regressions of estimated effects. Internal."""
