"""When units are chosen: at the start, and again when the run shows the need."""

import numpy as np

from lsqn.driver import probes
from lsqn.driver.method import Method
from lsqn.linalg.arrays import Array
from lsqn.problem import scaling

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
MANY = 1000
LEAST_RANDOM_GAIN = 2.0

# An infeasible run that has gone this many times the size of its start may be diverging. Units
# taken from there would speed it on its way.
WANDERED = 30.0

# The columns of the pairs that are copied at a time.
BLOCK = 20_000


def at_start(method: Method) -> None:
    """Choose the units from the first point, which has its derivatives."""
    if method.can_rescale and (scales := _first_scales(method)) is not None:
        method.rescale(scales)
    method.problem.choose_units(method.state.point)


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
    return scales if scales is not None and _suit_curvature(scales, method) else None


def _suit_curvature(scales: Array, method: Method) -> bool:
    """Check the scales of many variables by the gradient after one short, random step.

    The other evidence can mislead. Some variables have a small start and a large derivative by
    chance, as at a kink of a start function near its zeros. And the steps of a long run are smooth
    in one region and rough in another, which looks like a difference in units.
    """
    problem, point, inner = method.problem, method.state.point, method.inner
    if point.J is not None or inner.comm.sum(problem.n) <= MANY:
        return True
    size = probes.CURVATURE_STEP * (inner.max_norm(point.x / scales) or 1.0)
    step = size * scales * np.random.default_rng(0).choice([-1.0, 1.0], problem.n)
    ahead, behind = (problem.constraints.shortened(point.x, s) for s in (step, -step))
    s = problem.tangent(point, np.where(np.abs(ahead) >= np.abs(behind), ahead, behind))
    if (y := probes.gradient_change(problem, point, s)) is None:
        return True
    if (old := inner.scales) is not None:
        s, y, scales = s / old, y / old, scales / old
    return not scaling.gain(s[None], y[None], scales, inner.comm) < LEAST_RANDOM_GAIN


def if_needed(method: Method) -> bool:
    """Now and then, see whether the units still suit the problem. Return whether they changed."""
    nit, progress = method.state.nit, method.state.progress
    if nit < max(progress.rescale_at, FIRST_LOOK, method.scaling_cost / LIKELY_GAIN):
        return False
    progress.rescale_at = nit + max(LEAST_SPACING, int(SPACING * (nit - progress.rescaled_at)))
    point, far = method.state.point, progress.path > WANDERED * progress.first_size
    if far and method.problem.constraints.nonlinear and not point.feasible:
        return False
    scales = _by_curvature(method)
    if scales is None or not _suit_curvature(scales, method):
        return method.reweigh()
    method.rescale(scales)
    progress.rescale_at, progress.rescaled_at = nit + LEAST_SPACING, nit
    progress.curvatures, progress.most_curvature = progress.curvatures[:0], 0.0
    method.reweigh()
    return True


def _by_curvature(method: Method) -> Array | None:
    """New scales, if a diagonal matrix explains much of the curvature that has been observed."""
    B, n, comm, old = method.B, method.problem.n, method.inner.comm, method.inner.scales
    if B is None or not method.can_rescale:
        return None

    def pairs(columns: slice) -> tuple[Array, Array]:
        S, Y = B.latest(PAIRS, columns)
        return (S, Y) if old is None else (S / old[columns], Y / old[columns])

    S, Y = pairs(scaling.sample(n))
    if 2 * len(S) < PAIRS:
        return None
    half = len(S) // 2  # scales from the older pairs have to predict the newer ones
    trial = scaling.from_logs(scaling.fitted_logs(S[:half], Y[:half]), comm)
    needed = max(BETTER_FIT, method.scaling_cost / method.state.nit if old is None else 0.0)
    if not scaling.gain(S[half:], Y[half:], trial, comm) > needed:
        return None
    blocks = (scaling.fitted_logs(*pairs(slice(k, k + BLOCK))) for k in range(0, n or 1, BLOCK))
    scales = scaling.from_logs(np.concatenate(list(blocks)), comm)
    step, shrunk = S[-1], S[-1] / scales[scaling.sample(n)]
    scales *= np.sqrt(comm.dot(shrunk, shrunk) / comm.dot(step, step))  # so the radius still holds
    return scales if old is None else scales * old
