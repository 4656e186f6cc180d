"""Whether a state can be eliminated, and what then becomes of the other constraints."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from lsqn._warnings import warn
from lsqn.linalg.arrays import Indices, UnsupportedError
from lsqn.linalg.solvers import cost
from lsqn.model.bounds import Box
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows, NonlinearRows, Rows
from lsqn.problem.reduced_space.equation import StateEquation

# Up to this many further linear constraints follow a linear state equation into the free variables.
# Each takes a solve, and is dense.
MOST_DENSE = 100

# If the state block has no separator above this size, as with an ODE or a coarse mesh, factors of
# all constraints together are cheap. They then beat the many evaluations of a penalty.
CHEAP_MAX_SEPARATOR = 30


class Elimination(NamedTuple):
    """The `equation` that determines the state, and what an augmented Lagrangian has to hold.

    That is the `penalized` constraints, and the bounds of the `bounded` variables of the state.
    """

    equation: Rows
    penalized: list[Rows]
    bounded: Indices
    has_penalty: bool  # whether there are any of either, on any rank


def eliminated(model: Model, may_factor: bool) -> Elimination | None:
    """None if the run is in all variables, with a warning if a solver that was given goes unused.

    `may_factor` says that the user has named a method which is made for all constraints together.
    """
    comm, blocks = model.space.comm, model.constraints
    block = next((r for r in blocks if comm.any(r.state is not None and len(r.state))), None)
    if block is None or block.state is None or block.equality is None:
        return None
    others = [r for r in model.constraints if r is not block and not _is_carried(r, block, model)]
    bounded = np.intersect1d(block.state, model.bounds.limited)
    plan = Elimination(block, others, bounded, comm.any(others or len(bounded)))
    A = getattr(block, "A", None)
    has_solver = A is None or isinstance(A, LinearOperator) or block.equality.solver != "auto"
    obstacle = next(filter(None, comm.gather(_obstacle(plan, block.state, model))), None)
    if obstacle is None and (comm.size > 1 or not plan.has_penalty):
        return plan
    if comm.size > 1:  # no method takes constraints whose rows are divided among the ranks
        raise UnsupportedError(f"state is not supported with comm if {obstacle}")
    if not has_solver and (
        may_factor
        or cost.separator(sparse.csr_array(A)[:, block.state], CHEAP_MAX_SEPARATOR)
        <= CHEAP_MAX_SEPARATOR
    ):
        return None
    if obstacle is None:
        return plan
    warn(
        f"state and its solver are not used, which can be slow, because {obstacle}", OptimizeWarning
    )
    return None


def carry_over(model: Model, plan: Elimination, equation: StateEquation) -> tuple[LinearRows, ...]:
    """Each block of the model in the free variables: empty if it is eliminated or penalized."""
    free, carried = equation.free, []
    dense = _are_few(plan.equation, model) and len(model.linear) > 1
    # The point whose free variables are zero, as far as the rows depend on it.
    base = equation.solve(np.zeros(len(free)), None, 0.0).x if dense else np.zeros(equation.n)
    for block in model.constraints:
        size = 0 if block is plan.equation or block in plan.penalized else block.size
        if not (size and isinstance(block, LinearRows) and len(active := block.active)):
            no_limits = Box(np.full(1, -np.inf), np.full(1, np.inf))
            carried.append(LinearRows.between(np.zeros((size, len(free))), no_limits))
            continue
        A, shift, sides = block.equality.A, np.zeros(size), block.sides
        if dense:
            rows = np.array([equation.reduce(row)[0] for row in (A.T @ np.eye(len(active))).T])
        else:
            rows = A[:, free]
        shift[active] = model.space.comm.sum(A @ base)
        sides = Box(sides.lower - shift, sides.upper - shift).narrowed()
        spread = sparse.eye_array(size, format="csc")[:, active]
        carried.append(LinearRows.between(spread @ rows, sides, block.keep_feasible))
    return tuple(carried)


def _obstacle(plan: Elimination, state: Indices, model: Model) -> str | None:
    """What rules the plan out."""
    if model.space.comm.all(len(state) == model.n):
        return "there are no other variables"
    if model.space.comm.size > 1 and any(block.state is not None for block in plan.penalized):
        return "two constraints have one"
    if np.isin(state, model.bounds.fixed).any():
        return "a variable of the state has equal bounds"
    if np.isin(plan.bounded, model.kept_bounds).any():
        return "bounds on the state have keep_feasible"
    for block in plan.penalized:
        if isinstance(block, LinearRows) and block.keep.any():
            return "a constraint on the state has keep_feasible"
        if isinstance(block, NonlinearRows) and not callable(block.jac):
            return f"{block.label} has no jac"
    return None


def _is_carried(block: Rows, equation: Rows, model: Model) -> bool:
    """Whether a constraint is linear in the free variables, and cheap to write in them."""
    if isinstance(block, NonlinearRows):
        return False
    if block.state is not None and model.space.comm.size > 1:
        return False
    if _are_few(equation, model) or not len(block.active):
        return True
    A = block.equality.A
    return not model.space.comm.any(
        isinstance(A, LinearOperator) or abs(A[:, equation.state]).sum()
    )


def _are_few(equation: Rows, model: Model) -> bool:
    """Whether the equation is linear, and the further linear rows few enough to be made dense."""
    rows = sum(len(block.active) for block in model.linear)
    return isinstance(equation, LinearRows) and rows - equation.size <= MOST_DENSE
