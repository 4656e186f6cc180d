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
    if model.space.total == 0:
        raise ValueError("x0 has shape (0,), but must hold at least one variable")
    if comm.size == 1:
        return
    shared = [rows for rows in model.constraints if rows.state is None]
    linear = [rows for rows in model.linear if rows.state is None]
    own = {
        "method": method,
        "the kinds of the constraints": [(type(r), r.state is None) for r in model.constraints],
        "b": [crc32(rows.targets.tobytes()) for rows in linear],
        "lb and ub": [crc32(r.sides.lower.tobytes() + r.sides.upper.tobytes()) for r in shared],
        "solver": [s if isinstance(s := r.equality.solver, str) else "" for r in model.linear],
        **{name: getattr(options, name) for name in SAME_ON_ALL_RANKS},
        "whether there is a Hessian": model.has_hessian,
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
    for rows in (rows for rows in model.nonlinear if not callable(rows.jac)):
        raise UnsupportedError(
            f"finite differences are not supported with comm; pass jac for {rows.label}"
        )
