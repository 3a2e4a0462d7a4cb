"""Choose the rows of a sample. Internal."""
