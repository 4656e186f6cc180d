"""Whether a state can be eliminated, and what then becomes of the other constraints."""

import warnings

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Indices
from lsqn.problem.constraints import Constraints, Linear
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.reduced_space.equation import StateEquation

# Up to this many further linear constraints follow a linear state equation into the free variables.
# Each takes a solve, and is dense.
MOST_DENSE = 100


def eliminated(constraints: Constraints) -> Linear | Nonlinear | None:
    """The equation whose state can be eliminated. Warns if a solver that was given goes unused."""
    part = next((o for o in constraints.objects if o.state is not None and len(o.state)), None)
    if part is None or part.state is None or part.equality is None:
        return None
    box, others = constraints.box, [o for o in constraints.objects if o is not part]
    bounded = np.isin(part.state, np.concatenate([box.fixed, box.limited])).any()
    carried = _are_few(part, constraints) or all(_avoids(o, part.state) for o in others)
    if len(part.state) < constraints.n and carried and not bounded:
        return part
    is_operator = isinstance(getattr(part.equality, "A", None), LinearOperator)
    if isinstance(part, Nonlinear) or part.equality.solver != "auto" or is_operator:
        message = (
            "state and its solver are not used, which can be slow: that needs free variables, no "
            f"bounds on the state, and at most {MOST_DENSE} further rows, all linear"
        )
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return None


def carry_over(constraints: Constraints, equation: StateEquation) -> list[LinearConstraint]:
    """Each of the user's objects in the free variables. That of the state is left empty."""
    free, carried = equation.free, []
    dense = _are_few(equation.part, constraints) and len(constraints.linear) > 1
    # The point whose free variables are zero, as far as the rows depend on it.
    base = equation.solve(np.zeros(len(free)), None, 0.0).x if dense else np.zeros(equation.n)
    for part in constraints.objects:
        size = 0 if part is equation.part else part.size
        if not size or not len(active := part.active):
            carried.append(LinearConstraint(np.zeros((size, len(free)))))
            continue
        assert isinstance(part, Linear)
        A, (lower, upper) = part.equality.A, np.full((2, size), [[-np.inf], [np.inf]])
        if dense:
            rows = np.array([equation.reduce(row)[0] for row in (A.T @ np.eye(len(active))).T])
        else:
            rows = A[:, free]
        target = part.targets - A @ base
        lower[active], upper[active] = target + part.limits.lower, target + part.limits.upper
        keep = np.isin(np.arange(size), active[part.keep])
        spread = sparse.eye_array(size, format="csc")[:, active]
        carried.append(LinearConstraint(spread @ rows, lower, upper, keep))
    return carried


def _are_few(part: Linear | Nonlinear, constraints: Constraints) -> bool:
    """Whether all constraints are linear, and the further ones few enough to be made dense."""
    rows = sum(len(o.active) for o in constraints.objects if o is not part)
    return not constraints.nonlinear and rows <= MOST_DENSE


def _avoids(part: Linear | Nonlinear, state: Indices) -> bool:
    """Whether a constraint is known not to depend on the state."""
    if isinstance(part, Nonlinear) or isinstance(part.equality.A, LinearOperator):
        return False
    return not abs(part.equality.A[:, state]).sum()
