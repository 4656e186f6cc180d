"""The filter line search of Wächter and Biegler (2006), with a second-order correction."""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.globalization.filter import Filter
from lsqn.globalization.reduction import below_noise, hiding_noise
from lsqn.globalization.trust_region import shrink_factor
from lsqn.linalg.arrays import EPS, Array, NotFiniteError, is_same
from lsqn.methods.interior.barrier_parameter import BarrierParameter
from lsqn.methods.interior.barrier_problem import BarrierIterate
from lsqn.methods.interior.newton import Direction, NewtonEquations

# A search gives up after this many trials.
MAX_TRIALS = 30

# p_max of section 2.4: the most second-order corrections of one step.
MAX_CORRECTIONS = 4

# A change of the barrier function below this part of it means nothing.
NOISE = 100 * EPS


class Accepted(NamedTuple):
    """A differentiated point, its step length, and the part that this is of the first trial's."""

    point: BarrierIterate
    alpha: float
    backtracked: float = 1.0
    undefined: int = 0  # the trials before it at which a function had no value


class LineSearch:
    """A search from the point of the `equations`. `unit` is that of f."""

    def __init__(
        self, equations: NewtonEquations, mu: BarrierParameter, filter: Filter, unit: float
    ) -> None:
        self.equations, self.mu, self.filter, self.unit = equations, mu, filter, unit
        self.problem, self.point, self.tau = equations.problem, equations.point, mu.tau(unit)

    def along(self, direction: Direction, radius: float, largest_fun: float) -> Accepted | None:
        """Backtrack until the filter admits a point. No variable may move further than `radius`."""
        problem, point, mu = self.problem, self.point, self.mu.value
        here = theta, phi = self.equations.theta, problem.phi(point, mu)
        slope = self.equations.slope(mu, direction)
        scaled_max = problem.problem.inner.scaled_max
        longest = max(scaled_max(direction.w[: problem.n]), 1e-300)
        relative_step = longest / max(scaled_max(point.x), 1e-300)
        noise = self._noise(phi, slope, largest_fun, relative_step)
        # Newton's step needs no check by gradients. Nor does one that only takes z to a lower μ.
        is_sure = self.equations.kkt.is_direct or (relative_step <= NOISE and mu > self.mu.least)
        alpha_max = problem.barrier.longest(direction.distances / point.distances, self.tau)
        alpha = first = min(alpha_max, radius / longest)
        undefined = 0
        for trials in range(MAX_TRIALS):
            trial = problem.trial_at(point, alpha * direction.w)
            if trials and problem.comm.all(is_same(trial.w, point.w)):
                break
            new_theta, new_phi = problem.theta(trial, point), inf
            undefined += not new_theta < inf
            if not trials and problem.constraints.nonlinear and theta < new_theta:
                expected = point.residual - alpha * direction.removed
                trial, new_theta = self._corrected(trial, new_theta, expected, radius)
            if new_theta <= self.filter.ceiling and not problem.leaves_kept(trial, point):
                problem.evaluate_objective(trial)
                new_phi = problem.phi(trial, mu)
                undefined += not new_phi < inf
            if self.filter.admits(here, (new_theta, new_phi), slope, alpha, noise, self.unit):
                try:
                    problem.differentiate(trial)
                except NotFiniteError:
                    new_phi = inf
                else:
                    clear = phi - new_phi > noise or new_theta < theta
                    if clear or is_sure or self._confirmed_by_gradients(trial, phi - new_phi):
                        self.filter.accept(here, slope, alpha, self.unit)
                        return Accepted(trial, alpha, alpha / first, undefined)
            risen = slope < 0 and new_phi > phi
            alpha *= shrink_factor(alpha * slope, phi - new_phi) if risen else 0.5
        return None

    def _corrected(
        self, trial: BarrierIterate, reached: float, expected: Array, radius: float
    ) -> tuple[BarrierIterate, float]:
        """Move the residual back to the `expected` one, while the θ that is `reached` falls."""
        problem, point, tau, kkt = self.problem, self.point, self.tau, self.equations.kkt
        for _ in range(MAX_CORRECTIONS):
            if not self.equations.theta < reached < inf:
                break
            step = trial.w - point.w + kkt.correction(trial.residual - expected)
            if not problem.problem.inner.scaled_max(step[: problem.n]) <= radius:
                break
            growth = problem.barrier.distance_changes(step) / point.distances
            if problem.barrier.longest(growth, 1 - 0.1 * (1 - tau)) < 1:
                step *= problem.barrier.longest(growth, tau)
            corrected = problem.trial_at(point, step)
            if not (lower := problem.theta(corrected, point)) < reached:
                break
            trial, reached = corrected, lower
        return trial, reached

    def _noise(self, phi: float, slope: float, largest_fun: float, relative_step: float) -> float:
        """The change of φ that may mean nothing."""
        point = self.point
        precision = self.problem.problem.objective.precision
        noise = max(NOISE * max(abs(phi), abs(point.fun)), precision * abs(point.fun))
        noise += float(np.abs(self.equations.v).dot(point.residual_tolerance))
        earlier = max(largest_fun, self.unit)
        hiding = hiding_noise(abs(slope), point.fun, earlier, precision, lambda: relative_step)
        return max(noise, hiding.level) if hiding else noise

    def _confirmed_by_gradients(self, trial: BarrierIterate, by_values: float) -> bool:
        """Whether the slopes of the Lagrangian vouch for a step whose decrease is lost in noise."""
        problem, point, comm = self.problem, self.point, self.problem.comm
        step = trial.w - point.w
        of_barrier = self.mu.value * problem.barrier.weight * (trial.distances - point.distances)
        slope, new_slope = (
            float(comm.sum(gradient @ step - np.sum(of_barrier / distances)))
            for gradient, distances in (
                (point.gradient, point.distances),
                (problem.gradient(trial, self.equations.v), trial.distances),
            )
        )
        if not slope < 0:  # the step serves the multipliers, or the constraints
            return True
        relative_step = comm.length(step[: problem.n]) / max(comm.length(point.x), 1e-300)
        return below_noise(min(by_values, 0.0), slope, new_slope, relative_step) > 0
