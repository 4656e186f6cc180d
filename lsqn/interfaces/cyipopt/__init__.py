"""cyipopt's two entry points, on lsqn. Neither cyipopt nor IPOPT is needed."""

from lsqn.interfaces._ipopt_options import INFINITY as INF
from lsqn.interfaces.cyipopt._minimize import minimize_ipopt
from lsqn.interfaces.cyipopt._problem import Problem
from lsqn.interfaces.cyipopt._run import CyIpoptEvaluationError

__all__ = ["INF", "CyIpoptEvaluationError", "Problem", "minimize_ipopt", "set_logging_level"]


def set_logging_level(level: int | None = None) -> None:
    """lsqn logs nothing, so this does nothing."""
