"""Functions written in JAX, which supplies all their derivatives."""

from lsqn.interfaces.jax._argmin import argmin
from lsqn.interfaces.jax._minimize import minimize

__all__ = ["argmin", "minimize"]
