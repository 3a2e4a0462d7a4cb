"""The public models, which wire the layers together. Import them from `netreg`."""
