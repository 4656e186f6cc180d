"""The barrier parameter μ, and the direction towards it.

μ is free while the error keeps falling, and is then found by Mehrotra's probe. Otherwise it is held
until its barrier problem is solved.
"""

import numpy as np

from lsqn.globalization.filter import NEARLY_FEASIBLE
from lsqn.linalg.arrays import Array
from lsqn.methods.interior.newton import Direction
from lsqn.methods.interior.site import Site, to_boundary
from lsqn.problem.iterate import length

# The error has to fall below the worst of this many before. A held μ starts at the next part of the
# mean of z · gap. Once the error is below so many times μ, it is cut to the last part.
MEMORY, HELD, SOLVED, CUT = 4, 0.8, 10.0, 0.2

# A free μ is at least this part of that mean.
LEAST_SIGMA = 1e-3

# A probe that gets less far than this is jammed. If the last step was too, and the rows are linear,
# μ rises by the next factor.
JAMMED, RELIEF = 0.1, 10.0

# The residual of linear rows falls no further than to this part of μ, each beside its largest
# value. So the multipliers stay bounded where the feasible set has no interior.
LEAD = 1e-4

# Conjugate gradients stop at the first tolerance; at the second up to this many variables.
TOLERANCE, SMALL_TOLERANCE, SMALL = 1e-4, 1e-10, 200


def find_direction(site: Site, least_mu: float) -> tuple[Direction, Array]:
    """Set μ. Return the direction, and what it removes of the residual."""
    form, dual, newton = site.form, site.dual, site.newton
    tol, weight = SMALL_TOLERANCE if form.n <= SMALL else TOLERANCE, form.barrier.weight
    linear, before = not form.evaluator.equations.curved, dual.mu
    u, second = newton.correction(site.excess, site.harmless), None
    _, feasibility, mean = errors = site.errors(0.0)
    _choose_mode(site, length(np.array(errors)), mean)
    if dual.free:
        probe = newton.solve(0.0 * weight, u, tol**0.5)
        primal, reach, after = _outcome(site, probe)
        dual.mu = mean * max(min(after / mean, 1.0) ** 3, LEAST_SIGMA)
        if min(primal, reach) > JAMMED:
            second = probe.gaps * probe.z
        elif linear and dual.taken < JAMMED:
            dual.mu = RELIEF * mean
    dual.mu = max(dual.mu, least_mu)
    dual.most_mu = max(dual.most_mu, dual.mu)
    if dual.mu != before:
        dual.filter.clear()
    pace = _pace(site) if linear and dual.mu > least_mu else 1.0
    u, removed = pace * u, pace * site.excess
    if second is not None:  # Mehrotra's corrector, unless it does harm
        direction = newton.solve(dual.mu * weight - second, u, tol)
        feasible = feasibility <= NEARLY_FEASIBLE * dual.filter.unit
        uphill = feasible and site.slope(direction, removed) > 0
        alpha, _, corrected = _outcome(site, direction)
        if not uphill and alpha >= 0.5 * primal and corrected <= dual.mu + 0.5 * (after + mean):
            return direction, removed
    return newton.solve(dual.mu * weight, u, tol), removed


def _outcome(site: Site, direction: Direction) -> tuple[float, float, float]:
    """The longest primal and dual steps, and the mean of z · gap after them."""
    gaps, z = site.point.gaps, site.dual.z
    primal, dual = to_boundary(gaps, direction.gaps), to_boundary(z, direction.z)
    total = (gaps + primal * direction.gaps) @ (z + dual * direction.z)
    return primal, dual, float(total / site.form.barrier.weight.sum())


def _choose_mode(site: Site, error: float, mean: float) -> None:
    dual = site.dual
    if len(dual.errors) < MEMORY or error <= 0.9999 * dual.errors.max():
        dual.free, dual.errors = True, np.append(dual.errors, error)[-MEMORY:]
    elif dual.free:
        dual.free, dual.mu = False, HELD * mean
    elif max(site.errors(dual.mu)) <= SOLVED * dual.mu:
        dual.mu *= CUT


def _pace(site: Site) -> float:
    dual, theta = site.dual, site.form.infeasibility(site.point)
    level = LEAD * dual.first_theta * dual.mu / dual.most_mu
    return 1 - level / theta if theta > level else 0.0
