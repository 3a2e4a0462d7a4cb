"""Effects with one interaction. Internal."""
