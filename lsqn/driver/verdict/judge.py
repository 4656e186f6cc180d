"""The verdicts of one run: it gathers the evidence, asks the certificate, and words the answer."""

from dataclasses import replace
from math import inf, isnan

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn._status import LOCALLY_INFEASIBLE, Halt, Status
from lsqn.driver.method import Method
from lsqn.driver.monitor import History
from lsqn.driver.verdict import certificate, diagnosis, evidence, multipliers, rays
from lsqn.driver.verdict.certificate import GTOL, Assessment
from lsqn.linalg.arrays import Array
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import ALLOWED_CTOLS

# The change of the gradient can cancel in some entries by chance, but hardly twice in the same.
PROBES = 2

UNKNOWN = Assessment(inf, inf, inf, inf, inf, inf)


class Judge:
    """The judge keeps what has been measured at the iterate, until it is told to `forget`."""

    point: Iterate  # that of the `latest` assessment

    def __init__(self, method: Method, history: History) -> None:
        self._method, self._state, self._problem = method, method.state, method.problem
        self._history = history
        # After a success: the point with the multipliers that make it a solution, and its `gtol`.
        self.certified: tuple[Iterate, float] | None = None
        self.forget()

    def forget(self) -> None:
        """The iterate has moved."""
        self._change: Array | None = None
        self._probes = 0
        self.latest = UNKNOWN

    @property
    def is_acceptably_feasible(self) -> bool:
        """Whether nonlinear rows are at IPOPT's acceptable level, and the user has set no other."""
        problem, by_default = self._problem, self._method.options.ctol is None
        is_near = self._state.point.violation <= ALLOWED_CTOLS * problem.ctol
        return by_default and is_near and bool(problem.constraints.nonlinear)

    def probe(self, seed: int | None = None) -> None:
        """Measure how the gradient changes: along the residual, or at random from a `seed`."""
        self._method.free_workspace()
        change = evidence.probe(self._state, self._problem, seed)
        self._change = change if self._change is None else np.maximum(change, self._change)

    def assess(self, exhausted: bool) -> Assessment:
        """Apply the certificate. A probe or a new fit of the multipliers is made only at need."""
        method, problem, point = self._method, self._problem, self._method.measured()

        def assess(point: Iterate) -> Assessment:
            known = replace(evidence.gather(method, point, self._history), exhausted=exhausted)
            if self._change is not None and not method.inner.has_own_metric:
                known = replace(known, change=self._change)
            if exhausted and self.is_acceptably_feasible:
                known = replace(known, most_violation=ALLOWED_CTOLS * known.ctol)
            return certificate.assess(point, known)

        found = assess(point)
        while not found.is_solved and method.options.gtol is None and self._probes < PROBES:
            self._probes += 1
            self.probe(None if method.inner.has_own_metric and point.optimality else self._probes)
            found = assess(point)
        may_fit = not found.is_solved and len(point.c)
        if may_fit and not problem.comm.any(isinstance(point.jacobian.A, LinearOperator)):
            for other in multipliers.fits(problem, point, evidence.sizes(self._state, problem)):
                if (again := assess(other)).is_solved:
                    break
            if again.is_solved or (again.is_stationary and not found.is_stationary):
                point, found = other, again
        self.point, self.latest = point, found
        return found

    def success(self, found: Assessment) -> Halt:
        """The end of a run whose point is a solution."""
        state, problem, point = self._state, self._problem, self.point
        box = problem.constraints.box
        if problem.inner.comm.any(bool(len(box.lower) and box.excess(point.x).any())):
            return Halt(Status.STALLED, headline="Stalled: x is outside its bounds.")
        gtol, headline = self._method.options.gtol, ""
        if gtol is None and (found.gtol > GTOL or found.accuracy > certificate.ACCURACY):
            # Differences are blind to a kink that they straddle, and take noise for curvature.
            finding = diagnosis.examine(point, problem) if problem.differenced else None
            if finding is not None and not finding.minor:
                return finding.halt()
        if gtol is None and found.gtol > GTOL:
            cause = "the error of finite differences" if problem.differenced else "rounding errors"
            headline = (
                f"Solved as accurately as the arithmetic allows: because of {cause}, the "
                f"tolerance on the optimality is {found.gtol:.1e}."
            )
        if gtol is None:
            gtol = max(found.gtol, min(state.tolerance.optimality, GTOL))
        self.certified = point, gtol
        is_above = point.violation > problem.ctol
        if is_above and len(point.violated()):
            headline = f"Solved, but no step brings the violation below {point.violation:.1e}."
            return Halt(Status.SOLVED, "Set ctol to demand less than that.", headline)
        detail = "Rows above ctol are within their own rounding error." * is_above
        return Halt(Status.SOLVED, detail, headline)

    def stall(self) -> Halt:
        """The end of a run that finds no step, with the cause and the accuracy that it reached."""
        problem, point, found = self._problem, self._state.point, self.latest
        gtol = self._method.options.gtol
        gtol = min(self._state.tolerance.optimality, GTOL) if gtol is None else gtol
        if not point.feasible:
            return diagnosis.why_stalled(point, problem, gtol, problem.constraints.describe(point))
        rounding = point.multiplier_rounding(self._method.row_lengths())
        reached = f"The optimality is {point.optimality:.1e}"
        if found.is_stationary and found.ctol < inf:
            reached += f", and a row needs a violation below {found.ctol:.0e} to fix x and f."
        elif found.accuracy < inf:
            reached += f", and the accuracy is {found.accuracy:.0e} of the scale of f."
        else:
            reached += "."
        if 10 * rounding > gtol > 0:
            reached += (
                f" The multipliers are so large that rounding in J.T @ v is about {rounding:.0e}: "
                "the constraint gradients are dependent or vanish at x, or the constraints leave "
                "no interior."
            )
        detail = f"{reached} {self._method.stall_reason()}".strip()
        return diagnosis.why_stalled(point, problem, gtol, detail)

    def require_feasible(self) -> None:
        """Stop if the iterate, which is not feasible, is a stationary point of the violation."""
        constraints, point = self._problem.constraints, self._state.point
        if not self._is_infeasible(point, self._problem.scaling.weights):
            return
        if not (constraints.nonlinear or constraints.has_inequalities):
            # A contradiction in Ax = b shows at the start.
            raise Halt(Status.ILL_CONDITIONED, constraints.describe(point))
        headline = LOCALLY_INFEASIBLE if constraints.nonlinear else ""
        raise Halt(Status.INFEASIBLE, constraints.describe(point), headline)

    def confirmed(self, failure: Halt) -> Halt:
        """Why a method has found no feasible start, unless its least-squares point is not one."""
        # An accurate factorization has shown a contradiction in Ax = b, which needs no such point.
        is_claim = (
            failure.status is Status.INFEASIBLE and self._problem.constraints.has_inequalities
        )
        if not is_claim or self._is_infeasible(self._state.point, 1.0):
            return failure
        return Halt(Status.STALLED, failure.detail, "Stalled: no feasible start was found.")

    def _is_infeasible(self, point: Iterate, weights: Array | float) -> bool:
        was_feasible = not isnan(self._state.progress.feasible_fun)
        slope = certificate.violation_slope(self._problem, point, weights)
        return certificate.is_infeasible(point, slope, was_feasible)

    def require_bounded(self, stalled: bool) -> None:
        """Stop if f keeps falling along feasible points."""
        falls = rays.falls(self._state, self._problem, self._history, stalled)
        if any(map(certificate.is_unbounded, falls)):
            raise Halt(Status.UNBOUNDED)

    def divergence(self) -> Halt:
        """The end of a run whose x has diverged, although f is not shown to be unbounded."""
        size = self._problem.comm.largest(self._state.point.x)
        return Halt(
            Status.STALLED,
            "Bound the variables that f hardly depends on.",
            f"Stalled: x has grown to {size:.0e}, but f does not keep "
            "falling along feasible points.",
        )
