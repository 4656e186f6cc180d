"""Sparse Jacobians and Hessians of JAX functions, compiled and in double precision."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.interfaces._extras import require
from lsqn.interfaces._program import MOST_ENTRIES, MOST_PER_COLUMN, is_dense, longest_short_row
from lsqn.interfaces.jax._products import FromProducts, lacks_entries
from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.linalg.operator import SymmetricOperator

jax = require("jax", "jax")
asdex = require("asdex", "jax")

# Up to this many entries, a derivative is formed whole, which spares the search for its pattern.
DENSE_MAX_ENTRIES = 2500

# The most numbers that one batch of products may have.
BATCH_MAX_ENTRIES = 20_000_000


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function for NumPy's arrays. Double precision is on only while it runs."""
    jitted = jax.jit(function)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jitted(*arguments))

    return call


def can_trace(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether JAX has the rules of differentiation that this function needs."""
    try:
        with jax.enable_x64(True):
            jax.jit(function).lower(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class NotDifferentiableError(TypeError):
    """JAX can differentiate a function neither forwards nor backwards."""


class Derivative:
    """The m x n Jacobian of `function`(x, v) with respect to x, sampled at x and the pytree v.

    The result is sparse, on the pattern that asdex reads from the function. That can lack entries,
    so a product checks it at every point, and once it fails, the pattern comes from probing. With
    too many entries, the derivative is an operator.
    """

    def __init__(self, function: Callable[..., Any], m: int, x: Array, v: Any) -> None:
        def forward(x: Any, v: Any, d: Any) -> Any:
            return jax.jvp(partial(function, v=v), (x,), (d,))[1]

        def reverse(x: Any, v: Any, w: Any) -> Any:
            return jax.vjp(partial(function, v=v), x)[1](w)[0]

        self._function, self._shape = function, (m, n := len(x))
        self._times: Any = compiled(forward) if can_trace(forward, x, v, x) else None
        self._adjoint: Any = compiled(reverse) if can_trace(reverse, x, v, np.ones(m)) else None
        self._evaluate: Callable[[Array, Array], Any] = self._from_products
        if self._times is None and self._adjoint is None:
            raise NotDifferentiableError
        is_whole = self._times is not None and self._adjoint is not None
        self._most_entries = max(MOST_ENTRIES, MOST_PER_COLUMN * n)
        most = self._most_entries if is_whole else np.inf  # an operator needs both products
        self._probed = FromProducts((m, n) if self._times else (n, m), most)
        if m * n <= DENSE_MAX_ENTRIES:
            self._evaluate = compiled((jax.jacrev if self._adjoint else jax.jacfwd)(function))
        elif is_whole and self._times and is_dense(partial(self._times, x, v), self._shape):
            self._evaluate = self._operator
        elif is_whole and (pattern := self._traced(x, v)) is not None:
            self._use(pattern)

    def __call__(self, x: Array, v: Any) -> Any:
        """The matrix or the operator."""
        return self._evaluate(x, v)

    def _from_products(self, x: Array, v: Any) -> Any:
        times, adjoint = (f and partial(f, x, v) for f in (self._times, self._adjoint))
        if times is None:
            assert adjoint is not None
            return sparse.csr_array(self._probed(adjoint, None)).T
        return self._operator(x, v) if (A := self._probed(times, adjoint)) is None else A

    def _traced(self, x: Array, v: Any) -> Sparse | None:
        """The pattern for any x, or None if asdex does not know all operations."""
        try:
            with jax.enable_x64(True):
                found = asdex.jacobian_sparsity(self._function, x, v)
        except Exception:  # it raises many kinds, and the function itself has been traced before
            return None
        if found.nnz > self._most_entries:  # it has had to assume the worst
            return None
        places = np.asarray(found.rows), np.asarray(found.cols)
        return sparse.csr_array((np.ones(found.nnz, bool), places), self._shape)

    def _use(self, pattern: Sparse) -> None:
        """Compile the entries of this pattern."""
        with jax.enable_x64(True):
            parts = self._parts(pattern) if pattern.nnz else []
        rows, columns = (np.concatenate([[], *(p[k] for p in parts)]).astype(int) for k in (0, 1))
        numbers = sparse.csr_array((np.arange(len(rows)), (rows, columns)), self._shape)
        entries = compiled(lambda x, v: [part[2](x, v) for part in parts])

        def evaluate(x: Array, v: Any) -> Any:
            data = np.concatenate([[], *entries(x, v)])[numbers.data]
            A = sparse.csr_array((data, numbers.indices, numbers.indptr), self._shape)
            if not lacks_entries(A, partial(self._times, x, v), partial(self._adjoint, x, v)):
                return A
            self._evaluate = self._from_products
            return self._from_products(x, v)

        self._evaluate = evaluate

    def _parts(self, pattern: Sparse) -> list[tuple[Indices, Indices, Callable[..., Any]]]:
        """The places of some entries, and their function: for the short rows, and for the long."""
        longest = longest_short_row(counts := np.diff(pattern.indptr))
        short, long = np.flatnonzero(counts <= longest), np.flatnonzero(counts > longest)
        modes = ((short, "fwd"), (long, "rev"))
        return [self._part(pattern, rows, mode) for rows, mode in modes if counts[rows].any()]

    def _part(self, pattern: Sparse, rows: Indices, mode: str) -> Any:
        # In two steps, since asdex's function for both warns when the colours save nothing.
        part = asdex.SparsityPattern.from_coo(*(own := pattern[rows]).tocoo().coords, own.shape)
        colors, count = (asdex.color_cols if mode == "fwd" else asdex.color_rows)(part)
        coloring = asdex.ColoredPattern(
            part, colors=colors, num_colors=count, symmetric=False, mode=mode
        )
        which = slice(None) if len(rows) == self._shape[0] else rows
        batch = max(1, BATCH_MAX_ENTRIES // sum(self._shape))

        def entries(x: Any, v: Any) -> Any:
            compressed = asdex.compressed_jacobian_from_coloring(
                lambda x: self._function(x, v)[which], coloring, chunk_size=batch
            )
            return asdex.decompress_data(compressed(x), coloring)

        return rows[coloring.sparsity.rows], coloring.sparsity.cols, entries

    def _operator(self, x: Array, v: Any) -> LinearOperator:
        times, adjoint = (partial(f, *_copies(x, v)) for f in (self._times, self._adjoint))
        products = (lambda d, f=f: f(np.ravel(d).astype(float)).copy() for f in (times, adjoint))
        return LinearOperator(self._shape, *products, dtype=float)


class SecondDerivative(Derivative):
    """Σ vᵢ∇²fᵢ for a `function` f of x, and perhaps of some data."""

    def __init__(self, function: Callable[..., Any], x: Array, m: int, *data: Any) -> None:
        gradient = jax.grad(lambda x, v: v[0] @ function(x, *v[1:]))
        weights = np.random.default_rng(0).uniform(1, 2, m)
        super().__init__(lambda x, v: gradient(x, v), len(x), x, (weights, *data))

    def __call__(self, x: Array, v: Any, *data: Any) -> Any:
        return super().__call__(x, (v, *data))

    def _operator(self, x: Array, v: Any) -> LinearOperator:
        times = partial(self._times, *_copies(x, v))
        return SymmetricOperator(len(x), lambda d: times(d).copy())


def _copies(*arguments: Any) -> Any:
    """An operator outlives the arrays that it was given. Those of JAX never change."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, arguments)


def as_vector_function(fun: Any, name: str, sample: Array, given: Any) -> tuple[Any, int]:
    """`fun`(x, data) with all that it returns as one vector, and its length for `given` data."""

    def function(x: Any, data: Any) -> Any:
        parts = [jax.numpy.ravel(part) for part in _on_own_constants(lambda: fun(x, data))]
        return jax.numpy.concatenate([jax.numpy.zeros(0), *parts])

    try:
        with jax.enable_x64(True):
            return function, jax.eval_shape(partial(function, data=widened(given)), sample).size
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace {name}: write it with jax.numpy and without an `if` on x, or pass "
            "it to lsqn.minimize, which takes finite differences"
        ) from error
    except TypeError as error:
        if not _runs_in_single(lambda x: fun(x, given), sample):
            raise
        raise TypeError(
            f"{name} runs in double precision here, but holds data in single precision: pass "
            "that in args, keep it in NumPy arrays of float64, or make it inside the function"
        ) from error


def _on_own_constants(function: Callable[[], Any]) -> Any:
    """The leaves of what a function returns, computed from copies of its NumPy arrays.

    As long as a trace holds such an array, JAX gives it that trace's precision in all other code.
    """
    traced = jax.make_jaxpr(function)()
    copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in traced.consts]
    return jax.core.eval_jaxpr(traced.jaxpr, copies)


def widened(argument: Any) -> Any:
    """The argument with its JAX arrays in double precision, since a loop keeps its first type."""

    def is_single(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and leaf.dtype == np.float32

    if not any(map(is_single, jax.tree.leaves(argument))):
        return argument
    with jax.enable_x64(True):
        return jax.tree.map(lambda a: a.astype(np.float64) if is_single(a) else a, argument)


def _runs_in_single(function: Callable[[Any], Any], sample: Array) -> bool:
    try:
        with jax.enable_x64(False):
            jax.eval_shape(function, sample)
    except TypeError:
        return False
    return True
