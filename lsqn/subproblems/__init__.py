"""Trust-region steps. Each function returns a `Step`."""

from lsqn.subproblems._euclidean import euclidean
from lsqn.subproblems._model import Step
from lsqn.subproblems._shape_changing import shape_changing

__all__ = ["Step", "euclidean", "shape_changing"]
