"""Leave-out estimates of quadratic forms, after Kline, Saggio and Sølvsten (2020), or KSS.

A figure passes through these files in order:

- `_sample` prunes the rows to those that can be left out, and refits;
- `_controls` takes off the fitted controls, and keeps a record of their noise;
- `_match_panel` sums the rows into matches, and `_stayers` merges each firm's stayers into one row;
- `_clusters` says how the user's own clusters are left out, if there are any;
- `_design` holds the regression that results, whose rows are the units;
- `_units` finds the leverages of the units, and the leave-out variances of their errors;
- `_forms` and `_moments` write each variance or covariance as a quadratic form;
- `_estimates` subtracts the bias of each form, and `_table` arranges the results in rows.
"""
