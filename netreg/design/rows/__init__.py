"""The coded rows of a model, with their terms, jobs and moves. Internal."""
