"""Errors, intervals and tests for leave-out quadratic forms. Internal."""
