"""The typical sizes of a problem's variables and constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar


@dataclass
class Scaling:
    """What stands in for 1 wherever a method needs a length."""

    size: float = 1.0  # of a variable

    SAVED: ClassVar[Mapping[str, str]] = {"scaling.size": "size"}
