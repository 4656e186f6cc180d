"""When units are chosen: at the start, and again when the run shows the need."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver import progress
from lsqn.driver.method import Method
from lsqn.driver.probe import allowed_step, gradient_change
from lsqn.hessians.protocol import TANGENTIAL_TOLERANCE
from lsqn.linalg.arrays import EPS, Array, largest, length, scale_columns
from lsqn.linalg.jacobian import as_jacobian, over_ranks
from lsqn.linalg.projection import Projector
from lsqn.problem import scaling
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The need is first looked for after this many iterations,
FIRST_LOOK = 6
# or once a gain of this size would repay the method's cost,
LIKELY_GAIN = 200.0
# and then each time that the iterations since the last change have grown by this part.
SPACING = 0.5
LEAST_SPACING = 2

# Scales are fitted to this many of the latest pairs, and to no fewer than half as many.
PAIRS = 8

# They are adopted if they bring the changes of the gradient this much nearer to their steps.
BETTER_FIT = 10.0

# With more variables than this, new scales have to show this gain along a random step too.
UNCHECKED_MAX_VARIABLES = 1000
LEAST_RANDOM_GAIN = 2.0
# The length of that step, relative to x.
RANDOM_STEP = 1e-4

# Under equalities alone, they have to show this gain in the null space of the Jacobian instead.
# With inequalities, as in power flow, scales that fail this test can still save most of the steps.
LEAST_TANGENTIAL_GAIN = 1.5

# Scales can outlive their cause, such as bounds that held some variables back. Once their gain has
# fallen below this, they are given up if the user's own units gain as much in that null space.
CLEAR_GAIN = 3.0

# An infeasible run that has gone this many times the size of its start may be diverging. Units
# taken from there would speed it on its way.
LONGEST_INFEASIBLE_PATH = 30.0

# A step from the normal equations is trusted down to this part of its largest entry.
STEP_ACCURACY = EPS**0.5

# The columns of the pairs that are copied at a time.
BLOCK = 20_000


def at_start(method: Method) -> None:
    """Choose the units from the first point, which has its derivatives."""
    if method.can_rescale and (scales := _first_scales(method)) is not None:
        method.rescale(scales)
    choose_units(method.problem, method.state.point)
    method.state.schedule.last = method.state.nit


def choose_units(problem: Problem, point: Iterate) -> None:
    """Take the common size of x, and the sizes of f and c, from a differentiated point."""
    units, slope = problem.scaling, problem.gradient_norm(point)
    start = problem.inner.scaled_max(problem.free_part(problem.x0))
    if start and len(point.c) and problem.inner.scales is None:  # x has at least this far to go
        start = max(start, largest(point.excess * point.jacobian.scale))
    units.size = scaling.common_size(start, point.fun, slope)
    units.fun = slope * problem.size_of(point.x) or abs(point.fun) or 1.0
    if point.J is not None and len(point.c):
        scales, J = problem.inner.scales, point.jacobian
        if scales is not None:
            J = over_ranks(as_jacobian(scale_columns(J.A, scales)), J.comm)
        units.weights = scaling.weights_for(problem.size_of(point.x) * J.lengths)


def _first_scales(method: Method) -> Array | None:
    problem, point, earlier = method.problem, method.state.point, method.options.earlier_pairs
    if earlier and earlier.scales is not None:
        return earlier.scales
    if (setup := method.options.earlier_setup(problem.n)) is not None:
        return setup.scales  # a solution has variables near their bounds, and says less
    x0, box, comm = problem.x0, problem.constraints.box, problem.inner.comm
    gradient = problem.free_part(point.jac)
    if point.J is None and not comm.any(bool(len(box.lower))):
        # A sample spares a large, even problem the passes.
        which = scaling.sample(problem.n)
        extremes = [f(v) for v in (x0, gradient) for f in (np.argmin, np.argmax) if len(v)]
        some = np.r_[np.arange(*which.indices(problem.n)), extremes].astype(int)
        if scaling.from_start(np.abs(x0[some]), gradient[some], None, comm) is None:
            return None
    sizes = problem.free_part(scaling.given_sizes(x0, box))
    scales = scaling.from_start(sizes, gradient, point.J, comm)
    is_whole = comm.size == 1 and not isinstance(point.J, LinearOperator)
    if scales is not None and point.excess.any() and is_whole:
        sizes = np.maximum(sizes, _newton_step(problem, point))
        scales = scaling.from_start(sizes, gradient, point.J, comm)
    return scales if scales is not None and _suit_curvature(scales, method) else None


def _newton_step(problem: Problem, point: Iterate) -> Array:
    """The sizes in the shortest step to the linearized equalities and violated inequalities.

    It tells a trace, which has far to go, from a variable whose small start is its true size.
    Entries can decay to any size along a chain of constraints. Those lost in rounding are zero.
    """
    limits = problem.constraints.limits
    rows = np.flatnonzero((point.excess != 0) | (limits.lower == limits.upper))
    J = scale_columns(point.J[rows], problem.free_part(np.ones(problem.n)))
    step = Projector(J, "auto", rough=True).correct(np.zeros(problem.n), point.excess[rows])
    sizes = np.abs(step)
    return np.where(sizes > STEP_ACCURACY * largest(sizes), sizes, 0.0)


def _suit_curvature(scales: Array, method: Method) -> bool:
    """Check the scales of many variables by the gradient after one short, random step.

    The other evidence can mislead. Some variables have a small start and a large derivative by
    chance, as at a kink of a start function near its zeros. And the steps of a long run are smooth
    in one region and rough in another, which looks like a difference in units.
    """
    problem, point, inner = method.problem, method.state.point, method.inner
    if point.J is not None or problem.model.space.total <= UNCHECKED_MAX_VARIABLES:
        return True
    size = RANDOM_STEP * (inner.max_norm(point.x / scales) or 1.0)
    step = size * scales * np.random.default_rng(0).choice([-1.0, 1.0], problem.n)
    s = allowed_step(problem, point, step)
    if (y := gradient_change(problem, point, s)[1]) is None:
        return True
    if (old := inner.scales) is not None:
        s, y, scales = s / old, y / old, scales / old
    return not scaling.gain(s[None], y[None], scales, inner.comm) < LEAST_RANDOM_GAIN


def if_needed(method: Method) -> bool:
    """Now and then, see whether the scales still suit the problem. Return whether they changed."""
    state, nit, schedule = method.state, method.state.nit, method.state.schedule
    if nit < max(schedule.next, FIRST_LOOK, method.scaling_cost / LIKELY_GAIN):
        return False
    schedule.next = nit + max(LEAST_SPACING, int(SPACING * (nit - schedule.last)))
    far = state.progress.path > LONGEST_INFEASIBLE_PATH * state.progress.first_size
    if far and method.problem.constraints.nonlinear and not state.point.feasible:
        return False
    if (scales := _better_scales(method)) is not None:
        method.rescale(scales)
        schedule.next, schedule.last = nit + LEAST_SPACING, nit
        progress.note_rescaling(state)
    return scales is not None


def _better_scales(method: Method) -> Array | None:
    """The scales that the latest pairs suggest, or the user's own units, if either are better."""
    if method.B is None or not method.can_rescale:
        return None
    S, Y = _pairs(method, scaling.sample(method.problem.n))
    if 2 * len(S) < PAIRS:
        return None
    if (scales := _by_curvature(method, S, Y)) is None:
        return _equal_scales(method, S, Y)
    if _has_large_null_space(method) and not method.problem.constraints.has_inequalities:
        return None if _tangential_gain(scales, method) < LEAST_TANGENTIAL_GAIN else scales
    return scales if _suit_curvature(scales, method) else None


def _pairs(method: Method, columns: slice, count: int = PAIRS) -> tuple[Array, Array]:
    """Some columns of the latest s and y, in the scaled variables."""
    assert method.B is not None
    (S, Y), old = method.B.latest(count, columns), method.inner.scales
    return (S, Y) if old is None else (S / old[columns], Y / old[columns])


def _by_curvature(method: Method, S: Array, Y: Array) -> Array | None:
    """New scales, if a diagonal matrix explains much of the curvature in this sample of pairs."""
    n, comm, old = method.problem.n, method.inner.comm, method.inner.scales
    half = len(S) // 2  # scales from the older pairs have to predict the newer ones
    trial = scaling.from_logs(scaling.fitted_logs(S[:half], Y[:half]), comm)
    needed = max(BETTER_FIT, method.scaling_cost / method.state.nit if old is None else 0.0)
    if not scaling.gain(S[half:], Y[half:], trial, comm) > needed:
        return None
    blocks = (_pairs(method, slice(k, k + BLOCK)) for k in range(0, n or 1, BLOCK))
    scales = scaling.from_logs(np.concatenate([scaling.fitted_logs(*b) for b in blocks]), comm)
    step, shrunk = S[-1], S[-1] / scales[scaling.sample(n)]
    scales *= np.sqrt(comm.dot(shrunk, shrunk) / comm.dot(step, step))  # so the radius still holds
    return scales if old is None else scales * old


def _equal_scales(method: Method, S: Array, Y: Array) -> Array | None:
    """The same scale for all variables, if that is clearly better than those in use."""
    old, sample = method.inner.scales, scaling.sample(method.problem.n)
    if old is None or not _has_large_null_space(method) or old.min() == old.max():
        return None
    if not scaling.gain(S, Y, 1 / old[sample], method.inner.comm) > 1 / CLEAR_GAIN:
        return None  # which spares two factorizations
    equal = np.full(len(old), length(S[-1] * old[sample]) / length(S[-1]))  # the radius still holds
    return equal if _tangential_gain(equal, method) > CLEAR_GAIN else None


def _has_large_null_space(method: Method) -> bool:
    """Whether there are many variables, and fewer equalities, whose Jacobian can be factored."""
    problem, J = method.problem, method.state.point.J
    is_whole = problem.comm.size == 1 and not isinstance(J, LinearOperator | None)
    if problem.n <= UNCHECKED_MAX_VARIABLES or not is_whole:
        return False
    equalities, free = len(problem.constraints.limits.fixed), problem.n - len(problem.fixed)
    return 0 < equalities < free and problem.constraints.can_be_refactored


def _tangential_gain(scales: Array, method: Method) -> float:
    """`scaling.gain`, with each y projected on the null space of the equalities' Jacobian.

    The rest of y only changes the multipliers. It can be far larger, and so mislead the fit.
    """
    problem, old = method.problem, method.inner.scales
    old = np.ones(problem.n) if old is None else old
    J = method.state.point.J[problem.constraints.limits.fixed]
    S, Y = _pairs(method, slice(None), PAIRS // 2)

    def misfit(d: Array) -> Array:
        P = Projector(scale_columns(J, problem.free_part(d)), "auto", rough=True)
        tangential = (problem.free_part(y * d / old) for y in Y)
        squares = [P.project(y, None, TANGENTIAL_TOLERANCE).square for y in tangential]
        return np.asarray(np.log(np.square(S * (old / d)).sum(axis=1) * squares))

    return float(np.exp(np.mean(misfit(old) - misfit(scales))))
