"""From a formula and a table to checked codes, incidence matrices and a sample. Internal."""
