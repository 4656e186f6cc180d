"""Nonlinear least squares, by the method of Gauss and Newton."""
