"""Topology optimization by SIMP (Bendsøe and Sigmund, 2003), on a grid of square elements.

x holds the density of each element, in [0, 1], and a filter averages it over a disc. The mean
of the filtered densities ρ has an upper limit, and an element has the stiffness
`VOID` + (1 − `VOID`)ρ³. The objective is the compliance fᵀu, where K(ρ)u = f.
"""

from itertools import product
from math import ceil

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import splu

from lsqn.gallery._nonlinear_problem import NonlinearProblem
from lsqn.gallery._problem import check_size
from lsqn.linalg.arrays import Array, Indices, Sparse

PENALTY = 3
VOID = 1e-3
POISSON_RATIO = 0.3

# The corners of an element, as offsets in the grid of nodes.
CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def heat_sink(cells: int = 40) -> NonlinearProblem:
    """Cool an evenly heated square through the middle tenth of one side, with 40% conductor.

    ``x.reshape(cells, cells)`` is the design.

    Examples
    --------
    >>> result = heat_sink(10).solve()
    >>> result.success, round(float(result.x.mean()), 1)
    (True, 0.4)
    """
    check_size(cells, 2)
    element = np.mean([D.T @ D for D in _shape_gradients()], axis=0)
    sink = np.flatnonzero(np.abs(np.arange(cells + 1) - cells / 2) <= max(cells / 20, 0.5))
    load = np.full((cells + 1) ** 2, 1 / cells**2)
    return _compliance("heat-sink", (cells, cells), element, load, sink, 0.4, cells / 25)


def mbb_beam(cells: int = 20) -> NonlinearProblem:
    """The right half of a simply supported beam with a load at its middle, of 50% material.

    ``x.reshape(3 * cells, cells)`` is the design.

    Examples
    --------
    >>> result = mbb_beam(6).solve()
    >>> result.success, round(float(result.x.mean()), 1)
    (True, 0.5)
    """
    check_size(cells, 2)
    nu, element = POISSON_RATIO, np.zeros((8, 8))
    plane_stress = np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) / (1 - nu * nu)
    for dx, dy in _shape_gradients():
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = dx, dy, dy, dx
        element += strain.T @ plane_stress @ strain / 4
    load = np.zeros(2 * (3 * cells + 1) * (cells + 1))
    load[2 * cells + 1] = -1.0
    supports = np.r_[2 * np.arange(cells + 1), 2 * 3 * cells * (cells + 1) + 1]
    return _compliance("mbb-beam", (3 * cells, cells), element, load, supports, 0.5, 0.12 * cells)


def _shape_gradients() -> list[Array]:
    """The gradients of the four bilinear functions, as a 2 x 4 matrix at each Gauss point."""
    signs, gauss = 2 * CORNERS.T - 1, (-(3**-0.5), 3**-0.5)
    return [signs * (1 + signs[::-1] * [[y], [x]]) / 2 for x, y in product(gauss, gauss)]


def _density_filter(shape: tuple[int, int], radius: float) -> Sparse:
    """The weighted mean over a disc, with weights that fall linearly to zero at its edge."""
    reach = range(1 - ceil(radius), ceil(radius))
    H = sum(
        weight
        * sparse.kron(sparse.eye_array(shape[0], k=i), sparse.eye_array(shape[1], k=j), "csr")
        for i, j in product(reach, reach)
        if (weight := radius - np.hypot(i, j)) > 0
    )
    return sparse.csr_array(sparse.diags_array(1 / (H @ np.ones(shape[0] * shape[1]))) @ H)


def _compliance(
    name: str,
    shape: tuple[int, int],
    element: Array,
    load: Array,
    supports: Indices,
    volume: float,
    radius: float,
) -> NonlinearProblem:
    n, per_node, size = shape[0] * shape[1], len(element) // 4, len(element)
    i, j = np.divmod(np.arange(n), shape[1])
    nodes = (i[:, None] + CORNERS[:, 0]) * (shape[1] + 1) + j[:, None] + CORNERS[:, 1]
    unknowns = (per_node * nodes[:, :, None] + np.arange(per_node)).reshape(n, size)
    places = np.repeat(unknowns, size, axis=1).ravel(), np.tile(unknowns, size).ravel()
    free, H = np.setdiff1d(np.arange(len(load)), supports), _density_filter(shape, max(radius, 1.5))

    def fun(x: Array) -> tuple[float, Array]:
        density, u = H @ x, np.zeros(len(load))
        entries = np.outer(VOID + (1 - VOID) * density**PENALTY, element).ravel()
        K = sparse.coo_array((entries, places)).tocsc()[free][:, free]
        u[free] = splu(K, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(load[free])
        energies = np.sum((u[unknowns] @ element) * u[unknowns], axis=1)
        slopes = PENALTY * (1 - VOID) * density ** (PENALTY - 1)
        return float(load @ u), -(H.T @ (slopes * energies))

    material = LinearConstraint(H.T @ np.full(n, 1 / n), ub=volume)
    return NonlinearProblem(name, fun, np.full(n, volume), material, None, Bounds(0, 1))
