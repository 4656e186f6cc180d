"""PETSc's vectors and matrices as arrays and operators on this rank's slice."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import Map, SymmetricOperator

PETSc: Any = import_module("petsc4py.PETSc")

# Conjugate gradients invert the matrix of a gradient norm to this accuracy.
TOLERANCE = 1e-12


def on_arrays(apply: Callable[[Any, Any], Any], like: Any) -> Map:
    """A function such as `Mat.mult`, for slices with the layout of the vector `like`."""
    source, target = like.duplicate(), like.duplicate()

    def mapped(given: Array) -> Array:
        source.array[:] = given
        apply(source, target)
        return np.array(target.array_r)

    return mapped


class InverseOf(SymmetricOperator):
    """The metric M, from a `Mat` that applies M⁻¹, as that of TAO's gradient norm does."""

    def __init__(self, riesz: Any, like: Any) -> None:
        ksp = PETSc.KSP().create(riesz.getComm())
        ksp.setOperators(riesz)
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=TOLERANCE)
        super().__init__(like.getLocalSize(), on_arrays(ksp.solve, like))
        self.solve = on_arrays(riesz.mult, like)


def whole(vector: Any) -> Array:
    """All entries of a short vector, on every rank."""
    return np.concatenate(vector.getComm().tompi4py().allgather(np.array(vector.array_r)))


def own_columns(A: Any) -> Array:
    """The columns of a matrix with few rows that belong to this rank's variables."""
    row, unit = A.createVecs()
    rows, owned = np.empty((A.getSize()[0], row.getLocalSize())), np.arange(*unit.owner_range)
    for i in range(len(rows)):
        unit.array[:] = owned == i
        A.multTranspose(unit, row)
        rows[i] = row.array_r
    return rows
