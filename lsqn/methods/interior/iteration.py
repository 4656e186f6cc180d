"""The primal-dual iteration on one form: its start, and one step with what is learnt from it."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.globalization.filter import Filter
from lsqn.hessians.lagrangian import in_range
from lsqn.linalg.arrays import Array, empty
from lsqn.methods.interior.direction import find_direction
from lsqn.methods.interior.form import Derivatives, Form, Point
from lsqn.methods.interior.hessian import Curvature, Lesson
from lsqn.methods.interior.search import Step, search
from lsqn.methods.interior.site import Dual, Site, to_boundary
from lsqn.problem.iterate import length
from lsqn.subproblems._truncated_cg import IndefiniteError

# The first μ, in parts of the change of f over a typical variable's own size.
FIRST_MU = 0.1

# z · gap stays within this factor of μ.
SPREAD = 1e10

# No variable changes by more than this many times the longest step so far, or than ‖x₀‖∞.
GROWTH = 10.0

# W counts as at least this part of ‖∇f‖ / ‖w‖, or the barrier would push w along every flat ray.
FLATTEST = 1e-8

# A step is blocked if it does less than this part of its work on the rows, unless their residual
# is below the next part of their terms.
BLOCKED, SETTLED = 0.1, 1e-10


class Iteration:
    """`site` is its present point, and `least_mu` the floor of μ."""

    def __init__(self, form: Form, dual: Dual, curvature: Curvature, least_mu: float) -> None:
        self.form, self._dual, self._curvature, self._least_mu = form, dual, curvature, least_mu

    def start(
        self, point: Point, at: Derivatives, mu: float | None = None, radius: float | None = None
    ) -> None:
        """Begin at a point, with nothing learnt. `radius` is the length of a first free step."""
        form, dual = self.form, self._dual
        x, inner, theta = (
            point.w[: form.n],
            form.evaluator.equations.inner,
            form.infeasibility(point),
        )
        dual.v = np.zeros(len(point.c))
        if form.elasticity:
            dual.v = form.elasticity * form.weights * point.w[form.slacks.stop :]
        g = form.gradient(point, at, dual.v)[: form.n]
        change = float(np.abs(g) @ np.maximum(1.0, np.abs(x)) / form.mass.sum())
        dual.mu = dual.most_mu = max(mu or FIRST_MU * (change or 1.0), self._least_mu)
        dual.z, dual.free, dual.errors = dual.mu * form.barrier.weight / point.gaps, True, empty()
        dual.filter, dual.first_theta, dual.size = Filter(max(1.0, theta)), theta, abs(point.fun)
        dual.radius = GROWTH * max(1.0, inner.max_norm(x))
        gamma = inner.norm(inner.riesz(g)) / (radius or max(1.0, inner.norm(x)))
        self._curvature.reset(gamma if in_range(gamma) else 1.0)
        self.install(point, at)
        if len(point.c) and not form.elasticity:
            dual.v = self.site.newton.estimate()[0]
            self.install(point, at)

    def install(self, point: Point, at: Derivatives) -> None:
        """Move to a point, and factor its equations."""
        self.site = Site(self.form, point, at, self._dual, self._curvature)

    def step(self) -> bool:
        """Move to the next point, if one can be found."""
        form, dual = self.form, self._dual
        while True:
            try:
                direction, removed = find_direction(self.site, self._least_mu)
                break
            except IndefiniteError:
                if not self._curvature.stiffen():
                    return False
                self.install(self.site.point, self.site.at)
        if not np.isfinite(direction.w).all() or not (
            found := search(self.site, direction, removed)
        ):
            return False
        reach = to_boundary(dual.z, direction.z, dual.share)
        v, s = dual.v + reach * direction.v, (found.point.w - self.site.point.w)[: form.n]
        self._learn(found, s, v)
        central = dual.mu * form.barrier.weight / found.point.gaps
        dual.z = np.clip(dual.z + reach * direction.z, central / SPREAD, central * SPREAD)
        dual.v, dual.size = v, max(dual.size, abs(found.point.fun))
        dual.radius = max(dual.radius, GROWTH * float(np.abs(s).max()))
        dual.taken, dual.blocked = min(found.alpha, reach), self._is_blocked(found, removed)
        self.install(found.point, found.at)
        return True

    def _learn(self, found: Step, s: Array, v: Array) -> None:
        form, site, new = self.form, self.site, found.point
        if not form.evaluator.equations.curved:
            y = form.evaluator.free_part(found.at.jac - site.at.jac)
        elif isinstance(site.at.J, LinearOperator):  # making the new one may have overwritten it
            y = form.gradient(new, found.at, self._dual.v) - site.newton.gradient
        else:
            y = form.gradient(new, found.at, v) - form.gradient(site.point, site.at, v)
        slope = float(np.abs(form.evaluator.free_part(found.at.jac) / form.mass).max())
        flattest = FLATTEST * slope / max(1.0, float(np.abs(new.w).max()))
        self._curvature.update(
            Lesson(s, y[: form.n], found.shortened, flattest, site.newton.inside)
        )

    def _is_blocked(self, found: Step, removed: Array) -> bool:
        form, site = self.form, self.site
        if form.evaluator.equations.curved and found.alpha >= BLOCKED:
            return False
        gain = form.infeasibility(site.point) - form.infeasibility(found.point)
        wanted, terms = length(form.weights * removed), length(form.weights * site.terms)
        return gain < BLOCKED * wanted - SETTLED * terms
