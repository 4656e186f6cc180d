"""Minimizing the violation alone, within the bounds, when the iteration cannot reduce it."""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.methods.interior.form import Form, inside
from lsqn.methods.interior.hessian import LimitedMemory
from lsqn.methods.interior.iteration import Iteration
from lsqn.methods.interior.site import Dual, Site
from lsqn.operators import LBFGS
from lsqn.problem.iterate import length

# A descent ends after this many iterations.
MAX_ITERATIONS = 300

# The errors of the optimality conditions that are asked for, and those that still count as zero.
WANTED, STATIONARY = 1e-8, 1e-5

# A stationary point can be a saddle or a maximum. Further descents start this far from it, and
# have to bring the violation down to this part.
NUDGES, ESCAPE = (1e-1, -1e-1), 0.999

PAIRS = 10


def violation(form: Form, c: Array) -> float:
    """The weighted norm of what is beyond the limits of the rows."""
    return length(form.weights * form.rows.excess(c))


def restore(form: Form, x: Array, goal: float) -> tuple[Array, Array, bool]:
    """The least violated x that was found, with its c, and whether it is a local minimum."""
    x, c, stationary = _descend(form, x, goal)
    noise = np.random.default_rng(0).standard_normal(form.n) * np.maximum(1.0, np.abs(x))
    for nudge in NUDGES if stationary and form.evaluator.equations.curved else ():
        other = _descend(form, x + nudge * noise, goal)
        if violation(form, other[1]) < ESCAPE * violation(form, c):
            return other
    return x, c, stationary


def _descend(form: Form, x: Array, goal: float) -> tuple[Array, Array, bool]:
    x = inside(x, form.bounds)
    if not goal < (size := violation(form, c := form.evaluator.equations.residual(x))) < np.inf:
        return x, c, False
    elastic, inner, error = form.elastic(size), form.evaluator.equations.inner, np.inf
    curvature = LimitedMemory(LBFGS.under(inner, form.n, PAIRS), form.mass)
    iteration, point = (
        Iteration(elastic, Dual(), curvature, 1e-2 * WANTED * goal * goal / size),
        elastic.start(x, c),
    )
    with suppress(NotFiniteError):
        iteration.start(
            point, elastic.derivatives(point), 0.1 * size / float(elastic.barrier.weight.sum())
        )
        for _ in range(MAX_ITERATIONS):
            form.evaluator.objective.check_clock()
            point = iteration.site.point
            if violation(form, point.c) <= goal:
                return point.w[: form.n], point.c, False
            if (error := _error(iteration.site)) <= WANTED or not iteration.step():
                break
    return point.w[: form.n], point.c, error <= STATIONARY


def _error(site: Site) -> float:
    """How much of the violation a move of the size of x could remove, to first order."""
    form, point, box = site.form, site.point, site.form.bounds
    excess = form.rows.excess(point.c)
    size, x = violation(form, point.c), point.w[: form.n]
    g = form.evaluator.free_part(site.at.J.T @ (form.weights**2 * excess)) / size
    room = np.where(g > 0, x - box.lower, box.upper - x)
    steepness = float(np.abs(form.weights**2 * excess / site.rows.scale).max()) / size
    reach = min(size / steepness, max(1.0, float(np.abs(x).max())))
    if not (form.evaluator.equations.curved or isinstance(site.at.J, LinearOperator)):
        # Linear rows hold however far x has to move, so each variable gets its own scale.
        return float((np.abs(g) * np.minimum(room, size * _column_scales(site))).max()) / size
    return float((np.abs(g) * np.minimum(room, reach)).max()) / size


def _column_scales(site: Site) -> Array:
    lengths = np.sqrt((site.at.J * site.at.J).T @ site.form.weights**2)
    return np.asarray(1 / np.where(lengths > 0, lengths, 1.0))
