"""Orthogonal regression: fit a curve so that the sum of the squared distances to it is least.

x holds the parameters of the curve, and then the first and the second coordinates of one point on
the curve for each data point. The parameters are dense columns of the Jacobian. The names and the
data are those of the CUTEst collection.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from lsqn.gallery._nonlinear_problem import NonlinearProblem, assemble, symmetric
from lsqn.gallery._problem import check_size
from lsqn.linalg.arrays import Array, Sparse


def orthregc(points: int = 500) -> NonlinearProblem:
    """Fit the conic ax² + 2bxy + cy² − 2dx − 2ey = 1 to points around an ellipse.

    Examples
    --------
    >>> round(orthregc().solve().fun, 4)
    18.7906
    """
    angle, noise = _angles(points)
    data = (2 * np.cos(angle) + 1j * np.sin(angle)) * np.exp(2j) * noise
    n, k = 5 + 2 * points, np.arange(points)
    i, j = k + 5, k + 5 + points

    def monomials(x: Array) -> Array:
        X, Y = x[i], x[j]
        return np.array([X * X, 2 * X * Y, Y * Y, -2 * X, -2 * Y])

    def jac(x: Array) -> Sparse:
        (a, b, c, d, e), X, Y = x[:5], x[i], x[j]
        own = (k, i, 2 * (a * X + b * Y - d)), (k, j, 2 * (b * X + c * Y - e))
        return assemble((points, n), *((k, p, m) for p, m in enumerate(monomials(x))), *own)

    def hess(x: Array, v: Array) -> Sparse:
        w, X, Y = 2 * v, x[i], x[j]
        mixed = (0, i, w * X), (1, i, w * Y), (1, j, w * X), (2, j, w * Y), (3, i, -w), (4, j, -w)
        return symmetric(n, (i, i, w * x[0]), (i, j, w * x[1]), (j, j, w * x[2]), *mixed)

    rows = NonlinearConstraint(lambda x: x[:5] @ monomials(x), 1, 1, jac, hess)
    return _fit("orthregc", [1, 0, 1, 1, 1], data, rows)


def orthregd(points: int = 100) -> NonlinearProblem:
    """Fit T² = T(1 + r²)², with T = (x − a)² + (y − b)², to points around a limaçon.

    Examples
    --------
    >>> round(orthregd().solve().fun, 4)
    30.5079
    """
    angle, noise = _angles(points)
    data = (1 + 1.7**2 + np.cos(angle)) * np.exp(1j * angle) * noise
    n, k = 3 + 2 * points, np.arange(points)
    i, j = k + 3, k + 3 + points

    def parts(x: Array) -> tuple[Array, Array, Array, float, float]:
        X, Y, R = x[i] - x[0], x[j] - x[1], 1 + x[2] ** 2
        return X, Y, X * X + Y * Y, R * R, 4 * R * x[2]  # the last is d(R²)/dr

    def c(x: Array) -> Array:
        _, _, T, square, _ = parts(x)
        return T * (T - square)

    def jac(x: Array) -> Sparse:
        X, Y, T, square, slope = parts(x)
        p, q = 2 * (2 * T - square) * np.array([X, Y])
        of_parameters = (k, 0, -p), (k, 1, -q), (k, 2, -T * slope)
        return assemble((points, n), *of_parameters, (k, i, p), (k, j, q))

    def hess(x: Array, v: Array) -> Sparse:
        X, Y, T, square, slope = parts(x)
        common = 2 * (2 * T - square)
        own = (i, i, v * (8 * X * X + common)), (j, j, v * (8 * Y * Y + common))
        mixed = (i, j, 8 * v * X * Y), (2, i, -2 * v * X * slope), (2, j, -2 * v * Y * slope)
        H = symmetric(n, *own, *mixed, (2, 2, -(v @ T) * (4 + 12 * x[2] ** 2)))
        centred = sparse.eye_array(n) - assemble((n, n), (i, 0, 1), (j, 1, 1))  # x ↦ (…, X, Y)
        return centred.T @ H @ centred

    return _fit("orthregd", [1, 0, 1], data, NonlinearConstraint(c, 0, 0, jac, hess))


def _angles(points: int) -> tuple[Array, Array]:
    """The angle of each data point, and the factor that moves it off the curve."""
    check_size(points, 1)
    angle = 2 * 3.1415926535 * np.arange(points) / points
    return angle, 1 + 0.2 * np.cos(237.1531 * angle)


def _fit(name: str, start: list[int], data: Any, rows: NonlinearConstraint) -> NonlinearProblem:
    x0 = np.concatenate([start, data.real, data.imag])
    target, weights = x0.copy(), np.repeat([0.0, 2.0], [len(start), 2 * len(data)])

    def fun(x: Array) -> tuple[float, Array]:
        gradient = weights * (x - target)
        return 0.25 * float(gradient @ gradient), gradient

    return NonlinearProblem(name, fun, x0, rows, lambda x: sparse.diags_array(weights))
