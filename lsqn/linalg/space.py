"""The one place where vectors of length n are reduced to numbers."""

from scipy.linalg.blas import idamax

from lsqn.linalg.arrays import Array


class Space:
    """Euclidean space on one machine.

    Long products use NumPy's BLAS and never SciPy's. Each library ships its own thread pool,
    and the two slow each other down when they take turns.
    """

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two vectors."""
        return float(a.dot(b))

    def products(self, rows: Array, v: Array) -> Array:
        """The inner product of each row with the vector v, or with each column of v."""
        result: Array = rows.dot(v)
        return result

    def max_norm(self, v: Array) -> float:
        """The infinity norm of a vector without NaN."""
        return abs(float(v[idamax(v)]))  # one pass, no temporary, no threads


EUCLIDEAN = Space()
