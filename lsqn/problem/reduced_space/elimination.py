"""Whether a state can be eliminated, and what then becomes of the other constraints."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Indices
from lsqn.linalg.solvers.amg import has_separator_above
from lsqn.problem.constraints import Constraints, Linear
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.reduced_space.equation import StateEquation

# Up to this many further linear constraints follow a linear state equation into the free variables.
# Each takes a solve, and is dense.
MOST_DENSE = 100

# If the state block has no separator above this size, as with an ODE or a coarse mesh, factors of
# all constraints together are cheap. They then beat the many evaluations of a penalty.
NARROW = 30


class Elimination(NamedTuple):
    """The `equation` that determines the state, and what an augmented Lagrangian has to hold.

    That is the `penalized` constraints, and the bounds of the `bounded` variables of the state.
    """

    equation: Linear | Nonlinear
    penalized: list[Linear | Nonlinear]
    bounded: Indices

    @property
    def has_penalty(self) -> bool:
        """Whether there are any of those."""
        return bool(self.penalized or len(self.bounded))


def eliminated(constraints: Constraints, may_factor: bool) -> Elimination | None:
    """None if the run is in all variables, with a warning if a solver that was given goes unused.

    `may_factor` says that the user has named a method which is made for all constraints together.
    """
    part = next((o for o in constraints.objects if o.state is not None and len(o.state)), None)
    if part is None or part.state is None or part.equality is None:
        return None
    others = [
        o for o in constraints.objects if o is not part and not _is_carried(o, part, constraints)
    ]
    plan = Elimination(part, others, np.intersect1d(part.state, constraints.box.limited))
    A = getattr(part.equality, "A", None)
    has_solver = A is None or isinstance(A, LinearOperator) or part.equality.solver != "auto"
    if (obstacle := _obstacle(plan, part.state, constraints)) is None and not plan.has_penalty:
        return plan
    if not has_solver and (
        may_factor or not has_separator_above(sparse.csr_array(A)[:, part.state], NARROW)
    ):
        return None
    if obstacle is None:
        return plan
    message = f"state and its solver are not used, which can be slow, because {obstacle}"
    warnings.warn(message, OptimizeWarning, stacklevel=4)
    return None


def carry_over(
    constraints: Constraints, equation: StateEquation, penalized: list[Linear | Nonlinear]
) -> list[LinearConstraint]:
    """Each of the user's objects in the free variables: empty if eliminated or `penalized`."""
    free, carried = equation.free, []
    dense = _are_few(equation.part, constraints) and len(constraints.linear) > 1
    # The point whose free variables are zero, as far as the rows depend on it.
    base = equation.solve(np.zeros(len(free)), None, 0.0).x if dense else np.zeros(equation.n)
    for part in constraints.objects:
        size = 0 if any(part is o for o in (equation.part, *penalized)) else part.size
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


def _obstacle(plan: Elimination, state: Indices, constraints: Constraints) -> str | None:
    """What rules the plan out."""
    if len(state) == constraints.n:
        return "there are no other variables"
    if np.isin(state, constraints.box.fixed).any():
        return "a variable of the state has equal bounds"
    if np.isin(plan.bounded, constraints.kept_bounds).any():
        return "bounds on the state have keep_feasible"
    for part in plan.penalized:
        if isinstance(part, Linear) and part.keep.any():
            return "a constraint on the state has keep_feasible"
        if isinstance(part, Nonlinear) and not callable(part.jac):
            return f"{part.label} has no jac"
    return None


def _is_carried(part: Linear | Nonlinear, equation: Linear | Nonlinear, all_: Constraints) -> bool:
    """Whether a constraint is linear in the free variables, and cheap to write in them."""
    if isinstance(part, Nonlinear):
        return False
    if _are_few(equation, all_) or not len(part.active):
        return True
    A = part.equality.A
    return not (isinstance(A, LinearOperator) or abs(A[:, equation.state]).sum())


def _are_few(equation: Linear | Nonlinear, constraints: Constraints) -> bool:
    """Whether the equation is linear, and the further linear rows few enough to be made dense."""
    rows = sum(len(o.active) for o in constraints.objects if isinstance(o, Linear))
    return isinstance(equation, Linear) and rows - equation.size <= MOST_DENSE
