"""What the data show before any model: the graph and the event study. Internal."""
