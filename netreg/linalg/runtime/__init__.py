"""How kernels are compiled, and how work is spread over cores. Internal."""
