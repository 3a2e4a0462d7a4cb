"""Entries of an inverse, and traces, from random draws. Internal."""
