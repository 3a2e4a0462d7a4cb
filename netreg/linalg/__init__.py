"""Gram systems: eliminate, factor, solve, selected inverse, traces. Internal."""
