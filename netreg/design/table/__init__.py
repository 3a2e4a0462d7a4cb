"""Read the user's table: its columns, its ids and its numbers. Internal."""
