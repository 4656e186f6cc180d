"""Models of CasADi: `solve` takes an `Opti` or a dict, and `nlpsol` stands in for CasADi's own."""

from lsqn.interfaces.casadi._nlpsol import nlpsol
from lsqn.interfaces.casadi._solve import solve

__all__ = ["nlpsol", "solve"]
