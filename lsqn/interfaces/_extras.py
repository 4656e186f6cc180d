"""Importing a library that one of lsqn's extras brings."""

from typing import Any

from lsqn.io import access


def require(module: str, extra: str) -> Any:
    """The module, or an error that says how to get it."""
    return access.require(module, extra, f"lsqn.interfaces.{extra}")
