"""What a fit hands back: components, tables and saved files. Internal."""
