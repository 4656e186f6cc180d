"""cyipopt's two entry points, on lsqn. Neither cyipopt nor IPOPT is needed."""

from lsqn.interfaces.cyipopt._minimize import minimize_ipopt
from lsqn.interfaces.cyipopt._problem import Problem
from lsqn.interfaces.cyipopt._run import CyIpoptEvaluationError

__all__ = ["CyIpoptEvaluationError", "Problem", "minimize_ipopt"]
