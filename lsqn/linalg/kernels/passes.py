"""The passes of an iteration over its long vectors, in NumPy.

`compiled.py` has the same functions as fused loops, and `choice.py` chooses between the two. W is
the matrix of `rows`, and only as many of them count as there are coefficients, or as are `used`.
"""

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask, Sparse
from lsqn.linalg.kernels import csr, vector
from lsqn.linalg.kernels.vector import each_block, largest


def dot(a: Array, b: Array) -> float:
    """aᵀb."""
    return float(a.dot(b))


def products(rows: Array, v: Array) -> Array:
    """Wv."""
    # For rows in single precision, `dot` would first convert them all.
    result: Array = rows.dot(v) if rows.dtype == v.dtype else np.einsum("ki,i->k", rows, v)
    return result


def subtract_multiple(y: Array, factor: float, x: Array) -> None:
    """y −= `factor` x."""
    if len(y) <= vector.BLOCK:
        y -= factor * x
    else:
        each_block(lambda block: np.subtract(y[block], factor * x[block], out=y[block]), len(y))


def scale_and_add(y: Array, factor: float, x: Array) -> None:
    """y = `factor` y + x."""

    def work(block: slice) -> None:
        own = y[block]
        own *= factor
        own += x[block]

    each_block(work, len(y))


def plus_combination(g: Array, rows: Array, c: Array) -> Array:
    """g + Wᵀc, as a new array."""
    product = c.dot(rows)
    return vector.add(product, g, out=product)


def combination_and_products(g: Array, rows: Array, c: Array) -> tuple[Array, Array]:
    """p = g + Wᵀc as a new array, and Wp."""
    p = plus_combination(g, rows, c)
    return p, products(rows, p)


def csr_times(A: Sparse, x: Array) -> Array:
    """Ax."""
    return csr.times(A, x)


def plus_csr_combination(g: Array, A: Sparse, c: Array, rows: csr.RowsByColumns) -> Array:
    """g + Aᵀc, as a new array. g is added last."""
    product = csr.add_transpose_times(A, c, np.zeros(len(g)))
    return vector.add(product, g, out=product)


# The LTR methods.


def step(rows: Array, c: Array, x: Array, s: Array) -> Array:
    """Write Wᵀc to s, and return x + s as a new array."""
    return vector.add(x, np.dot(c, rows[: len(c)], out=s))


def advance(
    rows: Array, used: int, i: int, s: Array, g: Array, Mg: Array, x: Array
) -> tuple[Array, float, float]:
    """Add s to x, and `store` the pair. Return W Mg for the rows as they were, sᵀs and ‖g‖∞."""
    before = rows[:used].dot(Mg)

    def write(block: slice) -> float:
        _store(rows, i, s, g, block)
        x[block] += s[block]
        return largest(g[block])

    return before, float(s.dot(s)), max(each_block(write, len(s)))


def subtract_pair(rows: Array, i: int, k: int, of_s: float, of_y: float) -> Array:
    """Take multiples of rows k and k + 1 from rows i and i + 1. Return the Gram matrix of those."""
    s, y = rows[i], rows[i + 1]
    subtract_multiple(s, of_s, rows[k])
    subtract_multiple(y, of_y, rows[k + 1])
    sy = s.dot(y)
    return np.array([[s.dot(s), sy], [sy, y.dot(y)]])


def _store(rows: Array, i: int, s: Array, g: Array, block: slice) -> None:
    new, old = g[block], rows[0, block]
    np.subtract(new, old, out=rows[i + 1, block])
    old[:], rows[i, block] = new, s[block]


# The same, where the rows are pairs in single precision, and the gradient is apart from them.


def single_step(of_g: float, g: Array, rows: Array, c: Array, x: Array, s: Array) -> Array:
    """`step`, with `of_g` times g added to s."""

    def combine(block: slice) -> None:
        s[block] = np.einsum("k,ki->i", c, rows[:, block]) + of_g * g[block]

    each_block(combine, len(x))
    return vector.add(x, s)


def single_advance(
    rows: Array, i: int, of_s: float, of_y: float, s: Array, g: Array, old: Array, x: Array
) -> tuple[Array, float]:
    """Add s to x, write multiples of s and of g − `old` to rows i and i + 1, and g to `old`.

    Return the `single_products` after that, and ‖g‖∞.
    """

    def write(block: slice) -> None:
        rows[i, block], rows[i + 1, block] = of_s * s[block], of_y * (g[block] - old[block])
        old[block] = g[block]
        x[block] += s[block]

    each_block(write, len(x))
    return single_products(rows, i, g), largest(g)


def single_products(rows: Array, i: int, g: Array) -> Array:
    """The products of all rows with g, with row i and with the next, summed in double precision."""

    def multiply(block: slice) -> Array:
        three = np.array([g[block], rows[i, block], rows[i + 1, block]])
        return np.asarray(np.einsum("ji,ki->jk", three, rows[:, block]))

    return np.asarray(sum(each_block(multiply, len(g))))


# The active-set method.


def store(rows: Array, used: int, i: int, s: Array, g: Array, v: Array) -> Array:
    """Write s to row i, the change from row 0 to g to the next, and g to row 0. Return Wv."""
    each_block(lambda block: _store(rows, i, s, g, block), len(s))
    return products(rows[:used], v)


def masked_combination(rows: Array, c: Array, free: Mask, out: Array) -> Array:
    """Wᵀc in the `free` variables, and zero elsewhere."""
    return vector.mask(np.dot(c, rows[: len(c)], out=out), free, out)


def find_face(x: Array, g: Array, lower: Array | None, upper: Array | None, out: Array) -> Mask:
    """The variables that can move against g. Their part of g is written to `out`."""
    free = np.empty(len(x), bool)

    def find(block: slice) -> None:
        here, slope, own = x[block], g[block], free[block]
        if lower is None:
            own[:] = True
        else:
            np.logical_or(here > lower[block], slope < 0.0, out=own)
        if upper is not None:
            own &= (here < upper[block]) | (slope > 0.0)
        np.multiply(slope, own, out=out[block])

    each_block(find, len(x))
    return free


def clip_step(
    x: Array, d: Array, lower: Array | None, upper: Array | None, out: Array, block: slice
) -> Indices:
    """In one block, write x + d to `out`, within the bounds. Return where it was beyond them."""
    new = np.add(x[block], d[block], out=out[block])
    outside = np.zeros(len(new), bool) if lower is None else new < lower[block]
    if upper is not None:
        outside |= new > upper[block]
    if len(where := outside.nonzero()[0]):
        where += block.start
        inside = out[where] if lower is None else np.maximum(out[where], lower[where])
        out[where] = inside if upper is None else np.minimum(inside, upper[where])
    return where


def sparse_products(rows: Array, where: Indices, values: Array) -> Array:
    """Wv, for a v that has these `values` at `where`, and zeros elsewhere."""
    return np.asarray(rows.take(where, axis=1).dot(values))
