"""Large-scale quasi-Newton trust-region methods for minimization under sparse constraints."""

import sys

from lsqn import _startup, operators, subproblems  # noqa: F401  (_startup has to be the first)
from lsqn._check_derivatives import check_derivatives
from lsqn._minimize import minimize, scipy_method
from lsqn._plot import plot_history
from lsqn._status import Status
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.nonlinear_equality import NonlinearEquality

__version__ = "0.1.0"

# Where the pickles of earlier releases look for their classes.
sys.modules["lsqn.methods.status"] = sys.modules[Status.__module__]
sys.modules["lsqn._linear_equality"] = sys.modules[LinearEquality.__module__]
sys.modules["lsqn.linalg.kkt.assembly"] = sys.modules["lsqn.kkt.assembly"]
sys.modules["lsqn.linalg.kkt.inverse"] = sys.modules["lsqn.kkt.inverse"]
sys.modules["lsqn.linalg.kkt.factorizations"] = sys.modules["lsqn.linalg.solvers.protocol"]

__all__ = [
    "LinearEquality",
    "NonlinearEquality",
    "Status",
    "check_derivatives",
    "minimize",
    "operators",
    "plot_history",
    "scipy_method",
    "subproblems",
]
