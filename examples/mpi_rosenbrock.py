"""
Vectors in slices
=================

Each rank holds a slice of x and the matching columns of A. It needs the extra `mpi`.
Run it like this::

    mpiexec -n 2 python examples/mpi_rosenbrock.py
"""

import numpy as np
from mpi4py import MPI

import lsqn

comm, pairs = MPI.COMM_WORLD, 100_000
first, last = (2 * (pairs * rank // comm.size) for rank in (comm.rank, comm.rank + 1))
place = np.arange(first, last) / (2 * pairs)
A = np.array([np.ones_like(place), place]) / pairs  # the mean of x, and its first moment


def fun(x):
    """The global value, and this rank's slice of the gradient."""
    valley, miss, gradient = x[1::2] - x[::2] ** 2, 1 - x[::2], np.empty_like(x)
    gradient[::2], gradient[1::2] = -4 * x[::2] * valley - 2 * miss, 2 * valley
    return comm.allreduce(valley @ valley + miss @ miss), gradient


moments = lsqn.LinearEquality(A, [1.5, 0.9])
result = lsqn.minimize(
    fun, np.zeros(len(place)), jac=True, constraints=moments, options={"comm": comm}
)
assert result.success
assert np.abs(comm.allreduce(A @ result.x) - moments.b).max() <= 1e-8
if comm.rank == 0:
    print(f"f = {result.fun:.6f} after {result.nit} iterations on {comm.size} ranks")
