"""
A netlib matrix
===============

Solve a netlib problem with both methods, on one factorization.

Usage: python examples/netlib.py [NAME]. The matrix comes from the folder LSQN_NETLIB_DIR, or is
downloaded.
"""

import sys

import lsqn
from lsqn import gallery

try:
    problem = gallery.netlib(sys.argv[1] if len(sys.argv) > 1 else "scsd8")
except OSError as error:
    sys.exit(str(error))

constraints = lsqn.LinearEquality(problem.A, problem.b)
print(f"{problem.name}: A has shape {problem.A.shape}, factored by {constraints.projector.solver}")

for method in ("ltr-sc", "ltr-l2"):
    result = lsqn.minimize(
        problem.fun, problem.x0, jac=True, method=method, constraints=constraints
    )
    print(f"{method}: f = {result.fun:.6f} after {result.nfev} evaluations. {result.message}")
    assert result.success
