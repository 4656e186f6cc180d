"""AC optimal power flow in polar form, as in PGLib-OPF (Babaeinejadsarookolaee et al., 2019).

x holds the angles and magnitudes of the buses, and then P and Q of the running generators and of
the ends of DC lines, per unit. The constraints are the real and reactive balance of each bus, |S|²
at each end of a rated branch, and the angle difference along each branch. The variables and the
linear constraints of the `Dispatch` come after those.
"""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from lsqn.gallery._bounded.power_dispatch import Dispatch
from lsqn.gallery._bounded.power_units import Units, buses_in_service
from lsqn.gallery._nonlinear_problem import NonlinearProblem, assemble
from lsqn.io.matpower import Case, read_case
from lsqn.linalg.arrays import Array, Indices, Sparse

# MATPOWER's code for a bus whose angle is fixed.
REFERENCE_BUS = 3


@dataclass(frozen=True)
class Network:
    """Each branch has two ends. At one of them, S = `own` V² + `mutual` V U exp(i(θ − φ)) enters.

    θ and V belong to the bus that is `near`, and φ and U to the one that is `far`.
    """

    near: Indices
    far: Indices
    own: Any
    mutual: Any
    rating: Array  # of |S| at each end, or infinity
    angles: Array  # the least and the largest θ − φ, for the first end of each branch
    load: Any  # the complex power that each bus draws,
    shunt: Any  # and what it draws beside that for V = 1
    sites: Indices  # the bus of each of the `units`
    units: Units
    bounds: Bounds

    @classmethod
    def of(cls, case: Case) -> "Network":
        """The parts of a case that are in service."""
        base, used, units = case.base, buses_in_service(case), Units.of(case)
        bus, isolated = case.bus[used], case.bus[~used, 0]
        closed = (case.branch[:, 10] > 0) & ~np.isin(case.branch[:, :2], isolated).any(axis=1)
        branch = case.branch[closed]
        for k in np.flatnonzero(closed & ~case.branch[:, 2:4].any(axis=1))[:1]:
            raise ValueError(f"branch {k + 1} has no impedance; merge its two buses")
        numbers, counts = np.unique(case.bus[:, 0], return_counts=True)
        for number in numbers[counts > 1][:1]:
            raise ValueError(f"bus {number:g} is in the table of buses more than once")

        places = {number: k for k, number in enumerate(bus[:, 0])}
        if unknown := {*branch[:, :2].flat, *units.buses} - places.keys():
            raise ValueError(f"bus {min(unknown):g} is used, but is not in the table of buses")
        start, end, sites = (
            np.array([places[number] for number in numbers], np.intp)
            for numbers in (branch[:, 0], branch[:, 1], units.buses)
        )
        series = 1 / (branch[:, 2] - 1j * branch[:, 3])  # the conjugate of the admittance
        own = series - 0.5j * branch[:, 4]
        tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
        limited = branch[:, 11:13].any(axis=1) & (np.abs(branch[:, 11:13].T) < 360)
        swing = np.where(bus[:, 1] == REFERENCE_BUS, 0.0, np.inf)
        angle = np.radians(bus[:, 8])
        return cls(
            near=np.r_[start, end],
            far=np.r_[end, start],
            own=np.r_[own / abs(tap) ** 2, own],
            mutual=-np.r_[series / tap, series / tap.conj()],
            rating=np.tile(np.where(branch[:, 5] > 0, branch[:, 5] / base, np.inf), 2),
            angles=np.where(limited, np.radians(branch[:, 11:13].T), [[-np.inf], [np.inf]]),
            load=(bus[:, 2] + 1j * bus[:, 3]) / base,
            shunt=(bus[:, 4] - 1j * bus[:, 5]) / base,
            sites=sites,
            units=units,
            bounds=Bounds(
                np.r_[angle - swing, bus[:, 12], units.lower],
                np.r_[angle + swing, bus[:, 11], units.upper],
            ),
        )

    @property
    def x0(self) -> Array:
        """The flat start, at the angle of the first reference bus."""
        buses = len(self.load)
        angle = next(filter(np.isfinite, self.bounds.lb[:buses]), 0.0)
        return np.repeat([angle, 1.0, 0.0], [buses, buses, 2 * len(self.sites)])

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lower and upper limits of the constraints."""
        balance, lower = np.zeros(2 * len(self.load)), np.full(len(self.rating), -np.inf)
        return np.r_[balance, lower, self.angles[0]], np.r_[balance, self.rating**2, self.angles[1]]


def power_flow(path: str | PathLike[str]) -> NonlinearProblem:
    """The cheapest operation of the network in a MATPOWER file, in its currency per hour."""
    net = Network.of(case := read_case(path))
    dispatch = Dispatch(case, net.units, net.x0)
    buses, ends, n, A = len(net.load), len(net.near), len(dispatch.x0), dispatch.rows.A
    bus, end, branch = np.arange(buses), np.arange(ends), np.arange(ends // 2)
    P, Q = np.arange(2 * buses, len(net.x0)).reshape(2, -1)
    local = np.array([net.near, net.far, buses + net.near, buses + net.far])  # θ, φ, V and U
    of_flow, of_angle = 2 * buses + end, 2 * buses + ends + branch
    linear = sparse.coo_array(A)

    def flows(x: Array) -> tuple[Any, Any, Any]:
        """S at each end, its four derivatives, and the factor of V U in it."""
        theta, phi, V, U = x[local]
        w = net.mutual * np.exp(1j * (theta - phi))
        dS = np.array([1j * w * V * U, -1j * w * V * U, 2 * net.own * V + w * U, w * V])
        return net.own * V * V + w * V * U, dS, w

    def values(x: Array) -> Array:
        S, drawn = flows(x)[0], net.load + net.shunt * x[buses + bus] ** 2
        np.add.at(drawn, net.near, S)
        np.subtract.at(drawn, net.sites, x[P] + 1j * x[Q])
        angles = x[net.near[branch]] - x[net.far[branch]]
        return np.concatenate([drawn.real, drawn.imag, abs(S) ** 2, angles, A @ x])

    def jacobian(x: Array) -> Sparse:
        (S, dS, _), shunt = flows(x), 2 * net.shunt * x[buses + bus]
        return assemble(
            (2 * buses + ends + len(branch) + A.shape[0], n),
            (net.near, local, dS.real),
            (buses + net.near, local, dS.imag),
            (bus, buses + bus, shunt.real),
            (buses + bus, buses + bus, shunt.imag),
            (net.sites, P, -1.0),
            (buses + net.sites, Q, -1.0),
            (of_flow, local, 2 * (S.conj() * dS).real),
            (of_angle, local[:2, branch], np.array([[1.0], [-1.0]])),
            (2 * buses + ends + len(branch) + linear.row, linear.col, linear.data),
        )

    def hessian(x: Array, v: Array) -> Sparse:
        (S, dS, w), (V, U), of_square = flows(x), x[local[2:]], 2 * v[of_flow]
        a, b, c = w * V * U, 1j * w * U, 1j * w * V
        ddS = np.array([[-a, a, b, c], [a, -a, -b, -c], [b, -b, 2 * net.own, w], [c, -c, w, 0 * w]])
        price = v[bus] - 1j * v[buses + bus]
        H = (price[net.near] + of_square * S.conj()) * ddS + of_square * dS[:, None].conj() * dS
        shunt = (buses + bus, buses + bus, 2 * (price * net.shunt).real)
        return assemble((n, n), (local[:, None], local, H.real), shunt)

    lower, upper = np.c_[np.array(net.limits), [dispatch.rows.lb, dispatch.rows.ub]]
    rows = NonlinearConstraint(values, lower, upper, jacobian, hessian)
    own, name = dispatch.bounds, Path(path).name.partition(".")[0]
    bounds = Bounds(np.r_[net.bounds.lb, own.lower], np.r_[net.bounds.ub, own.upper])
    return NonlinearProblem(name, dispatch.cost, dispatch.x0, rows, dispatch.hessian, bounds)
