"""Constrained CUTEst problems at real sizes, from .nl files, beside IPOPT and POUNCE."""
