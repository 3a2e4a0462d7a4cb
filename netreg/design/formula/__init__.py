"""Parse a formula, and evaluate its terms on a table. Internal."""
