"""The estimators, as functions of arrays and a solver. Internal."""
