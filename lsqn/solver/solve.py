"""One solve: run a method, and after a failure the next that the list of fallbacks names."""

from contextlib import closing, nullcontext
from time import perf_counter

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Halt, Status
from lsqn.driver import outer_loop
from lsqn.driver.agreement import require_agreement
from lsqn.driver.checkpoint.file import Checkpoint, stored_facts
from lsqn.driver.checkpoint.fingerprint import fingerprint
from lsqn.driver.loop import Loop
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Setup
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.kernels import choice as kernels
from lsqn.linalg.kernels import recycling
from lsqn.linalg.krylov import ConvergenceError
from lsqn.model.model import Model
from lsqn.problem.constraints import COUNTS
from lsqn.problem.user_code import UserCode
from lsqn.solver import result
from lsqn.solver.choice import choose
from lsqn.solver.fallbacks import next_attempt
from lsqn.solver.request import Request
from lsqn.solver.set_up import Attempt, Run, set_up, with_usable_hessians


def solve(
    model: Model, x0: Array, request: Request, earlier: Setup | None = None
) -> OptimizeResult:
    """Solve a model from x0. `earlier` is the set-up of the last solve of a similar model."""
    started, user, options, comm = perf_counter(), UserCode(), request.options, model.space.comm
    with comm.connected(), closing(user), kernels.using(options.compiled):
        require_agreement(model, request.method, options)
        stored = {} if options.checkpoint is None else stored_facts(options.checkpoint)
        model = with_usable_hessians(model, request.method, stored)
        user.clock.set_deadline(started + options.maxtime, comm)
        try:
            with user.clock.running():
                attempt = Attempt(model, x0, request.method, earlier=earlier)
                run = set_up(attempt, request, user, stored)
        except Halt as halt:
            name = choose(request.method, model, model, EUCLIDEAN)[0]
            return result.unmeasured(name, model, x0, halt, perf_counter() - started)
        with closing(Monitor(run.method, started)) as monitor:
            while True:
                loop, ending = _until_halt(run, monitor, request)
                if (following := next_attempt(run, ending)) is None:
                    break
                if run.method.problem.objective.nfev >= options.maxfun:
                    ending = Halt(Status.MAX_EVALUATIONS)
                    break
                user.begin_run()
                try:
                    with user.clock.running():
                        run = _taking_over(set_up(following, request, user, stored), run, monitor)
                except Halt as halt:
                    ending = halt
                    break
            run.method.free_workspace()
            run.method.free_factors()
            with np.errstate(all="ignore"):
                final = result.final(run, monitor, ending, loop.judge.certified)
            monitor.message = final.message
            return final


def _taking_over(run: Run, earlier: Run, monitor: Monitor) -> Run:
    """Go on with the counts of an earlier run. The move to the new start is an iteration."""
    objective, old = run.method.problem.objective, earlier.method.problem.objective
    objective.nfev, objective.njev, run.hessians.nhev = old.nfev, old.njev, earlier.hessians.nhev
    for part, before in zip(run.constraints.objects, earlier.constraints.objects, strict=True):
        for count in COUNTS if part in run.constraints.nonlinear else ():
            setattr(part, count, getattr(before, count, 0))
    run.method.state.nit = earlier.method.state.nit + monitor.has_point
    return run


def _until_halt(run: Run, monitor: Monitor, request: Request) -> tuple[Loop, Halt]:
    """Run the method. However it ends, the checkpoint gets the last state that was whole."""
    method, problem, user = run.method, run.method.problem, run.method.problem.user
    loop, checkpoint = Loop(method, monitor), _checkpoint(run, monitor)
    callback = result.adapt_callback(request.callback, run, monitor)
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
    return Checkpoint(path, owners, facts, method.inner.comm)
