"""Model and Results classes, which wire the layers together. Import them from `netreg`."""
