"""Trust-region steps. Each function returns a `Step`."""

from lsqn.subproblems._cdt.solve import CDTStep, cdt
from lsqn.subproblems._dogleg import dogleg
from lsqn.subproblems._euclidean import euclidean
from lsqn.subproblems._model import Step
from lsqn.subproblems._more_sorensen import more_sorensen
from lsqn.subproblems._shape_changing import shape_changing
from lsqn.subproblems._truncated_cg import projected_cg, steihaug

__all__ = [
    "CDTStep",
    "Step",
    "cdt",
    "dogleg",
    "euclidean",
    "more_sorensen",
    "projected_cg",
    "shape_changing",
    "steihaug",
]
