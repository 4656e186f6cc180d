"""Importing a library that one of lsqn's extras brings."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an error that says how to get it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        library = module.partition(".")[0]
        message = f"lsqn.interfaces.{extra} needs {library}: install lsqn's `{extra}` extra"
        raise ModuleNotFoundError(message, name=error.name) from error
