"""Solutions at which the Jacobian loses rank, so that the multipliers grow without bound.

Newton's method nears such a point only linearly, and the multipliers spoil its model on the way.
But c(x) = c(xₖ) is a regular problem for an xₖ nearby, and once xₖ is within `ctol`, so is the
solution of that.
"""

import numpy as np

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import EPS, Array
from lsqn.problem.iterate import Iterate, length

# The signs: in one step the multipliers grow by this factor, and ‖c‖ keeps more than this part.
GROWTH, LINEAR = 1.2, 0.01

# The level of c is at most this part of ctol, which leaves room for the iteration around it.
SHARE = 0.5

# Multipliers are believed while this many rounding errors of J would change Jᵀv by less than gtol,
# or by less than this part of ∇f.
ERRORS, BESIDE_GRADIENT = 10.0, 1e-7


def sets_in(old: Iterate, new: Iterate) -> bool:
    """Whether to hold c at its new level, and no longer drive it to zero."""
    slow = LINEAR * old.infeasibility < new.infeasibility < old.infeasibility
    close = slow and np.abs(new.c).max() <= SHARE * new.ctol
    return bool(close and length(new.v) > GROWTH * length(old.v))


def require_multipliers(point: Iterate, longest: Array | float, gtol: float) -> None:
    """Refuse a certificate that rests on rows of J which have all but vanished.

    `longest` is the greatest length that each row has had.
    """
    lengths = np.minimum(longest, float((1.0 / point.linearization.rows.scale).max(initial=1.0)))
    doubt = ERRORS * EPS * float(np.abs(point.v * lengths).max(initial=0.0))
    if doubt > max(gtol, BESIDE_GRADIENT * float(np.nanmax(np.abs(point.jac), initial=0.0))):
        raise Halt(
            Status.STALLED,
            "x may be a solution at which no multipliers exist. Raise ctol, or restate the "
            "constraints so that their gradients stay independent.",
            f"Stalled: the constraint gradients are dependent or vanish at x, and only multipliers "
            f"of {np.abs(point.v).max():.0e} meet gtol, which proves nothing.",
        )
