"""One solve: run a method, and after a failure the next that the list of fallbacks names."""

from contextlib import closing, nullcontext
from dataclasses import replace
from itertools import count
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Halt, Status
from lsqn.driver import outer_loop
from lsqn.driver.agreement import require_agreement
from lsqn.driver.checkpoint.file import Checkpoint, stored_facts
from lsqn.driver.checkpoint.fingerprint import fingerprint
from lsqn.driver.checkpoint.schema import LINE_SEARCH, SECOND_ATTEMPT
from lsqn.driver.loop import Loop
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Setup
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.kernels import choice as kernels
from lsqn.linalg.kernels import recycling
from lsqn.linalg.krylov import ConvergenceError
from lsqn.methods.interior.method import Interior
from lsqn.model.model import Model
from lsqn.problem.constraints import COUNTS
from lsqn.problem.iterate import Iterate
from lsqn.problem.user_code import UserCode
from lsqn.solver import result
from lsqn.solver.callback import adapt_callback
from lsqn.solver.choice import choose
from lsqn.solver.fallbacks import next_attempt, prefers_first
from lsqn.solver.request import Request
from lsqn.solver.set_up import Attempt, Facts, Run, set_up, with_usable_hessians

# After a first attempt that has ended so, a second may take this many iterations, or as many as the
# first took. A local verdict is seldom overturned, and a stall is none.
SECOND_ATTEMPT_ITERATIONS = {Status.INFEASIBLE: 200, Status.STALLED: 1000}
SPENT = "Stalled: two attempts have not converged. Continue from x to go on."


def solve(
    model: Model, x0: Array, request: Request, earlier: Setup | None = None
) -> OptimizeResult:
    """Solve a model from x0. `earlier` is the set-up of the last solve of a similar model."""
    started, user, options, comm = perf_counter(), UserCode(), request.options, model.space.comm
    with comm.connected(), closing(user), kernels.using(options.compiled):
        require_agreement(model, request.method, options)
        stored = {} if options.checkpoint is None else stored_facts(options.checkpoint, comm)
        model = with_usable_hessians(model, request.method, stored)
        user.clock.set_deadline(started - request.spent, options.maxtime, comm)
        try:
            with user.clock.running():
                is_second = stored.get(SECOND_ATTEMPT) is True
                attempt = Attempt(model, x0, request.method, earlier=earlier, is_second=is_second)
                run = set_up(attempt, request, user, stored)
        except Halt as halt:
            name = choose(request.method, model, model, EUCLIDEAN)[0]
            return result.unmeasured(name, model, x0, halt, perf_counter() - started)
        with closing(Monitor(run.method, started)) as monitor:
            ended = _attempts(run, request, stored, monitor)
            ended.run.method.free_workspace()
            ended.run.method.free_factors()
            with np.errstate(all="ignore"):
                final = result.final(ended.run, monitor, ended.halt, ended.certified)
            if final.success and ended.run.attempt.change:
                final.message += (
                    f" This was attempt {ended.attempt}, with {ended.run.attempt.change}."
                )
            final.attempt, monitor.message = ended.attempt, final.message
            return final


class Ending(NamedTuple):
    """How a run has ended. A success has its point and `gtol` `certified`."""

    run: Run
    halt: Halt
    certified: tuple[Iterate, float] | None
    attempt: int


def _attempts(run: Run, request: Request, stored: Facts, monitor: Monitor) -> Ending:
    """Run the method, and then each fallback that applies. Return the ending that says most."""
    user, options, first = run.method.problem.user, request.options, None
    for number in count(1 + run.attempt.is_second):
        loop, halt = _until_halt(run, monitor, request)
        ended = Ending(run, halt, loop.judge.certified, number)
        if (following := next_attempt(run, halt)) is None:
            break
        nit, has_budget = run.method.state.nit, run.method.problem.objective.nfev < options.maxfun
        if following.is_second and not run.attempt.is_second:
            if not (has_budget and nit + 2 < options.maxiter):
                break
            # The last iteration is kept for the way back to the first attempt's point.
            most = min(options.maxiter - 1, nit + max(nit, SECOND_ATTEMPT_ITERATIONS[halt.status]))
            first, request = ended, replace(request, options=replace(options, maxiter=most))
            run.method.free_factors()
        elif not has_budget:
            return ended._replace(halt=Halt(Status.MAX_EVALUATIONS))
        user.begin_run()
        try:
            with user.clock.running():
                run = _taking_over(set_up(following, request, user, stored), run, monitor)
        except Halt as halt:
            return ended._replace(halt=halt)
    return ended if first is None else _better_of(first, ended, options.maxiter, monitor)


def _better_of(first: Ending, second: Ending, maxiter: float, monitor: Monitor) -> Ending:
    """If the first attempt says more, its last point becomes the latest iterate."""
    if not prefers_first(first.run, second.run, second.halt):
        has_room = second.run.method.state.nit < maxiter - 1  # else the user's limit has ended it
        is_spent = second.halt.status is Status.MAX_ITERATIONS and has_room
        return second._replace(halt=Halt(Status.STALLED, headline=SPENT)) if is_spent else second
    second.run.method.free_factors()
    run = _taking_over(first.run, second.run, monitor)
    monitor.watch(run.method.problem, run.restore_point, None, _checkpoint(run, monitor))
    monitor.record(run.method.state)
    if monitor.checkpoint is not None:
        monitor.checkpoint.save()
    return first


def _taking_over(run: Run, earlier: Run, monitor: Monitor) -> Run:
    """Go on with the counts of an earlier run. The move to the new start is an iteration."""
    objective, old = run.method.problem.objective, earlier.method.problem.objective
    objective.nfev, objective.njev, run.hessians.nhev = old.nfev, old.njev, earlier.hessians.nhev
    for part, before in zip(run.constraints.objects, earlier.constraints.objects, strict=True):
        for name in COUNTS if part in run.constraints.nonlinear else ():
            setattr(part, name, getattr(before, name, 0))
    run.method.state.nit = earlier.method.state.nit + monitor.has_point
    return run


def _until_halt(run: Run, monitor: Monitor, request: Request) -> tuple[Loop, Halt]:
    """Run the method. However it ends, the checkpoint gets the last state that was whole."""
    method, problem, user = run.method, run.method.problem, run.method.problem.user
    may_move = not run.attempt.is_moved and method.inner.comm.size == 1
    loop, checkpoint = Loop(method, monitor, may_move), _checkpoint(run, monitor)
    callback = adapt_callback(request.callback, run, monitor)
    monitor.watch(problem, run.restore_point, callback, checkpoint)
    # Under MPI the other ranks may not have got the same error, and so take no part in a write.
    saves_on_error = checkpoint is not None and method.inner.comm.size == 1
    interrupts = user.clock.deferring_interrupts if saves_on_error else nullcontext
    # The methods test for overflow and NaN themselves.
    with np.errstate(all="ignore"), recycling.enabled(), interrupts():
        try:
            with user.clock.running():
                if problem.penalty is None:
                    loop.run()
                outer_loop.run(loop, problem.penalty)
        except Halt as stop:
            halt = stop.with_traceback(None)  # which would keep the method's arrays alive
        except BaseException as error:
            at_check = error is user.clock.request and user.clock.whole
            if (user.raised or at_check) and checkpoint is not None and saves_on_error:
                checkpoint.save()
            if user.raised or not (isinstance(error, ConvergenceError) and monitor.has_point):
                raise
            return loop, Halt(Status.ILL_CONDITIONED, headline=f"Stopped, because {error}.")
        if checkpoint is not None and not result.is_unfinished(run, halt):
            checkpoint.save()
    return loop, halt


def _checkpoint(run: Run, monitor: Monitor) -> Checkpoint | None:
    method, path = run.method, run.options.checkpoint
    if path is None:
        return None
    owners = [*method.saved(), *method.problem.saved(), method.state, monitor]
    owners += run.reduction.saved() if run.reduction else []
    facts = fingerprint(run.name, run.options, run.unreduced, method)
    has_no_barrier = (
        isinstance(method, Interior) and not method.problem.constraints.has_inequalities
    )
    facts |= {LINE_SEARCH: has_no_barrier, SECOND_ATTEMPT: run.attempt.is_second}
    return Checkpoint(path, owners, facts, method.inner.comm)
