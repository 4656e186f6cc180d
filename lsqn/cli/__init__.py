"""The command ``lsqn``."""

from lsqn.cli._solve import main

__all__ = ["main"]
