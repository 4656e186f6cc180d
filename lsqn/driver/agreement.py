"""The check that all MPI ranks were given the same problem."""

from zlib import crc32

from scipy.sparse.linalg import LinearOperator

from lsqn.driver.options import Options
from lsqn.linalg.arrays import UnsupportedError
from lsqn.model.model import Model

SAME_ON_ALL_RANKS = ("gtol", "ctol", "maxiter", "maxfun", "memory", "initial_radius")


def require_agreement(model: Model, method: str | None, options: Options) -> None:
    """Refuse a problem without variables, or one in which the ranks would part ways."""
    comm, metric = model.space.comm, model.space.metric
    if comm.sum(model.n) == 0:
        raise ValueError("x0 has shape (0,), but must hold at least one variable")
    if comm.size == 1:
        return
    linear = [rows.equality for rows in model.linear]
    own = {
        "method": method,
        "b": [crc32(part.b.tobytes()) for part in linear],
        "lb and ub": [
            crc32(r.limits.lower.tobytes() + r.limits.upper.tobytes()) for r in model.linear
        ],
        "solver": [part.solver if isinstance(part.solver, str) else "" for part in linear],
        "state": any(rows.state is not None for rows in model.constraints),
        **{name: getattr(options, name) for name in SAME_ON_ALL_RANKS},
        "whether there is a metric": metric is None,
        "whether there is a checkpoint": options.checkpoint is None,
        "whether metric is an operator": isinstance(metric, LinearOperator),
        "warm_start": len(options.earlier_pairs),
    }
    first, *others = comm.gather(own)
    for rank, other in enumerate(others, 1):
        for name in (name for name in first if first[name] != other[name]):
            raise ValueError(
                f"{name} must be the same on all ranks, but differs on ranks 0 and {rank}"
            )
    if own["state"]:
        raise UnsupportedError("state is not supported with comm")
