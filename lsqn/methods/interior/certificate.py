"""The optimality conditions of the user's problem, from x and the multipliers alone."""

from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.methods.interior.site import Site
from lsqn.problem.bounds import Box


class Certificate(NamedTuple):
    """Multipliers in SciPy's signs: positive at an upper limit, and negative at a lower one.

    `excess` is how far each row is beyond its limits. `complementarity` is the largest product of
    a multiplier with the distance to the limit that its sign points at.
    """

    v: Array
    z: Array
    optimality: float
    excess: Array
    complementarity: float


def certify(site: Site) -> Certificate:
    """The measures at a point, with the multipliers that fit it best."""
    form, point, at = site.form, site.point, site.at
    n, rows, inner = form.n, form.rows, form.evaluator.equations.inner
    box = form.bounds
    change, net = site.newton.estimate()
    v, z = _signed(site.dual.v + change, rows), _signed(net[:n], box)
    left = at.jac + at.J.T @ v
    z[box.fixed] = -left[box.fixed]
    optimality = inner.measure(inner.riesz(form.evaluator.free_part(left + z)))
    products = (
        _products(v, point.c, rows, site.rounding),
        _products(z / form.mass, point.w[:n], box, 0.0),
    )
    return Certificate(v, z, optimality, rows.excess(point.c), max(products))


def _signed(multipliers: Array, box: Box) -> Array:
    """Without those that push from a limit which is not there."""
    least, most = (np.where(np.isfinite(side), np.inf, 0.0) for side in (box.lower, box.upper))
    return np.asarray(np.clip(multipliers, -least, most))


def _products(multipliers: Array, values: Array, box: Box, rounding: Array | float) -> float:
    gaps = np.where(multipliers > 0, box.upper - values, values - box.lower) - rounding
    used = box.limited[multipliers[box.limited] != 0]
    return float((np.abs(multipliers[used]) * gaps[used]).max(initial=0.0))
