"""The libraries that factor sparse symmetric matrices. A new one needs a line here."""

from lsqn.linalg.solvers import cholmod, feral, qdldl, superlu
from lsqn.linalg.solvers.protocol import Kind, LinearSolver

# In the order of preference.
LIBRARIES: tuple[type[LinearSolver], ...] = (
    cholmod.Cholmod,
    qdldl.QDLDL,
    feral.Feral,
    superlu.SuperLU,
    superlu.PivotingSuperLU,
)


def library_for(kind: Kind, name: str = "auto") -> type[LinearSolver]:
    """The first library that is installed and takes this kind of matrix, or the one named."""
    for library in LIBRARIES:
        if name in ("auto", library.NAME) and library.takes(kind):
            return library
    raise ImportError(f"solver={name!r} is not installed")
