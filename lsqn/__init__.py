"""Large-scale quasi-Newton trust-region methods for minimization under sparse constraints."""

import sys

from lsqn import _startup, operators, subproblems  # noqa: F401  (_startup has to be the first)
from lsqn._check_derivatives import check_derivatives
from lsqn._minimize import minimize, scipy_method
from lsqn._plot import plot_history
from lsqn._status import Status
from lsqn.fitting.least_squares import least_squares
from lsqn.model.linear_equality import LinearEquality
from lsqn.model.nonlinear_equality import NonlinearEquality
from lsqn.solver.solver import Solver

__version__ = "0.1.0"

# The modules in which the pickles of earlier releases look for their classes.
_MOVED = {
    "_linear_equality": "model.linear_equality",
    "linalg.kkt.assembly": "kkt.assembly",
    "linalg.kkt.factorizations": "linalg.solvers.protocol",
    "linalg.kkt.inverse": "kkt.sparse_inverse",
    "methods.status": "_status",
    "problem.linear_equality": "model.linear_equality",
    "problem.nonlinear_equality": "model.nonlinear_equality",
}
sys.modules.update({f"lsqn.{old}": sys.modules[f"lsqn.{new}"] for old, new in _MOVED.items()})

__all__ = [
    "LinearEquality",
    "NonlinearEquality",
    "Solver",
    "Status",
    "check_derivatives",
    "least_squares",
    "minimize",
    "operators",
    "plot_history",
    "scipy_method",
    "subproblems",
]
