"""Benchmarks against IPOPT and SciPy. Run them with `make bench`."""
