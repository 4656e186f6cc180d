"""lsqn as a solver of PETSc's TAO, by ``-tao_python_type lsqn.interfaces.petsc.Tao``."""

from lsqn.interfaces.petsc._tao import Tao

__all__ = ["Tao"]
