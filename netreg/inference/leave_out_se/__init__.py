"""Standard errors and intervals of leave-out estimates (KSS, sections 5 to 7). Internal.

- `_variance_model` estimates the covariance Σ of the units' errors, and `_split_sample` is the
  paper's own alternative to it;
- `_form_matrix` writes an estimate as y'Cy, and finds its weakly identified directions;
- `_figures` puts the two together into the variance of one figure, to which `_stayer_terms` adds
  the rows behind the stayers, and `_simulated` does so for very many figures at once;
- `_sampled_workers` adds the variance from sampling workers;
- `_two_outcomes` models the errors of two outcomes, and `_cross_forms` gives figures in both;
- `_intervals` turns that into an interval, and `_inference` reports a table's rows.
"""
