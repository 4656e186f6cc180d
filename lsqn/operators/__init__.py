"""The matrices of the methods, as `scipy.sparse.linalg.LinearOperator` objects."""

from lsqn.operators._basis import NullSpaceBasis
from lsqn.operators._kkt_inverse import KKTInverse
from lsqn.operators._lbfgs import LBFGS
from lsqn.operators._projector import NullSpaceProjector
from lsqn.operators._subspace import SubspaceMatrix

__all__ = ["LBFGS", "KKTInverse", "NullSpaceBasis", "NullSpaceProjector", "SubspaceMatrix"]
