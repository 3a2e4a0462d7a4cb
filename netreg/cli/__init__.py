"""The command line, which uses the public API alone."""
