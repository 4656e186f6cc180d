"""cyipopt's two entry points, on lsqn. Neither cyipopt nor IPOPT is needed."""

from lsqn.interfaces._ipopt_options import INFINITY as INF
from lsqn.interfaces.cyipopt._minimize import minimize_ipopt
from lsqn.interfaces.cyipopt._problem import Problem
from lsqn.interfaces.cyipopt._run import CyIpoptEvaluationError
from lsqn.interfaces.cyipopt._wrapper import IpoptProblemWrapper

__all__ = [
    "INF",
    "IPOPT_VERSION",
    "CyIpoptEvaluationError",
    "IpoptProblemWrapper",
    "Problem",
    "minimize_ipopt",
    "set_logging_level",
]

# The version of IPOPT whose options and statuses are followed. Scripts test it for features.
IPOPT_VERSION = (3, 14, 19)


def set_logging_level(level: int | None = None) -> None:
    """lsqn logs nothing, so this does nothing."""
