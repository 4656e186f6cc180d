"""Matrices and vectors in plain text."""
