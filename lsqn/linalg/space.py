"""The one place where vectors of length n are reduced to numbers."""

from scipy.linalg.blas import idamax

from lsqn.linalg.arrays import Array

# Up to this length one BLAS call beats two NumPy reductions. Those let other threads run.
SHORT = 50_000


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
        return self.overall_max([self.local_max(v)])

    def local_max(self, piece: Array) -> float:
        """The share of one piece of a vector in `max_norm`."""
        if len(piece) <= SHORT:
            return abs(piece.item(idamax(piece)))
        return max(float(piece.max()), -float(piece.min()))

    def overall_max(self, shares: list[float]) -> float:
        """`max_norm` from the shares of all pieces."""
        return max(shares)


EUCLIDEAN = Space()
