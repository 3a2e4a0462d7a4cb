"""Tables, text, LaTeX and plots, from labelled numbers. Internal."""
