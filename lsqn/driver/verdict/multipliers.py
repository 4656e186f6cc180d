"""The multipliers that fit a point best, whatever those of the method are.

A method's multipliers can run away where constraints are dependent or leave no interior, although
small ones exist. These minimize the squares of the optimality and of the complementarity, in the
units of f, plus a small multiple of their own squares. That function is convex and piecewise
quadratic, so Newton's method ends after a few steps (Mangasarian, 2002).
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy import sparse

from lsqn import _clock
from lsqn.linalg.arrays import EPS, Array, empty, scale_columns
from lsqn.linalg.projection import Projector
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# Rows count as dependent below this singular value, which is the accuracy of the certificate.
REGULARIZATION = 1e-6

# Each step takes a factorization.
MOST_STEPS = 12


def fits(problem: Problem, point: Iterate, sizes: Array) -> Iterator[Iterate]:
    """Copies of a point whose J is a matrix, with the multipliers of each step of the fit."""
    J, sizes = sparse.csr_array(point.jacobian.A), problem.free_part(sizes)
    gradient, box = point.derivative(problem.inner), problem.constraints.bounds
    g, limits, squares = problem.free_part(gradient), problem.constraints.limits, J * J
    below, above = point.c - limits.lower, limits.upper - point.c
    comm, m = problem.comm, 0 if problem.comm.rank else len(point.c)  # the rows' weights held here
    changes = np.sqrt(comm.sum(squares @ sizes**2))
    changes[changes == 0] = 1.0

    def room(v: Array) -> Array:
        """For each entry of ∇f + Jᵀv, the distance to the bound that would have to balance it."""
        distances = np.where(g + J.T @ v > 0, point.x - box.lower, box.upper - point.x)
        return np.asarray(np.minimum(distances, sizes))

    v, weights = np.zeros(len(point.c)), empty()
    for _ in range(MOST_STEPS):
        _clock.check()
        of_x = room(v)
        gaps = np.where(v == 0, np.minimum(below, above), np.where(v > 0, above, below))
        least = REGULARIZATION * np.sqrt(comm.sum(squares @ of_x**2)) + EPS * changes
        of_rows = np.clip(gaps, least, changes / REGULARIZATION)
        if comm.equal(weights, weights := np.r_[of_x, of_rows]):
            break
        columns = sparse.diags_array(of_rows, format="csr")[:, :m]
        A = sparse.hstack([scale_columns(J, of_x), columns], format="csr")
        # Any v will do, since its residuals are measured.
        P = Projector(A, "auto", problem.inner.euclidean, rough=True)
        while not P.accurate and P.improve():
            pass
        v = P.project(np.r_[of_x * g, np.zeros(m)]).multipliers
        signed, new = limits.with_possible_signs(v), copy(point)
        left = gradient + J.T @ signed
        problem.set_multipliers(new, left, signed, np.where(room(signed) < sizes, -left, 0.0))
        yield new
