"""A simulated panel, and loaders of real data."""

from netreg.datasets._loaders import load_baseball, load_lecturers
from netreg.datasets._simulate import simulate_panel

__all__ = ["load_baseball", "load_lecturers", "simulate_panel"]
