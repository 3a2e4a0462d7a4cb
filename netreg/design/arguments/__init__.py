"""Read the arguments of later calls against the rows of a fit. Internal."""
