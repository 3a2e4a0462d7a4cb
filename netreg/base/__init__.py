"""The classes that every model builds on. Internal."""
