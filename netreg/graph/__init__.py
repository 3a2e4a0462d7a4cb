"""Integer-coded graphs: components, pruning, cycles, spectra. Internal."""
