"""The model of `gallery.power_flow` in CasADi, for the cases of PGLib-OPF."""

from pathlib import Path

import casadi
import numpy as np
from scipy import sparse

from benchmarks.sparse.model import Model
from lsqn.gallery._bounded.power_flow import Network
from lsqn.io.matpower import read_case


def power_flow(path: Path) -> Model:
    net, model = Network.of(read_case(path)), Model()
    buses, near, far = len(net.load), net.near.tolist(), net.far.tolist()
    x = model.variables(net.x0, net.bounds.lb, net.bounds.ub)
    theta, V, P, Q = casadi.vertsplit(
        x, [0, buses, 2 * buses, x.numel() - len(net.sites), x.numel()]
    )
    angle, square, product = theta[near] - theta[far], V[near] ** 2, V[near] * V[far]
    cosine, sine = product * casadi.cos(angle), product * casadi.sin(angle)
    p = square * net.own.real + cosine * net.mutual.real - sine * net.mutual.imag
    q = square * net.own.imag + cosine * net.mutual.imag + sine * net.mutual.real

    def at_buses(places: np.ndarray, values: casadi.SX) -> casadi.SX:
        ones = (np.ones(len(places)), (places, np.arange(len(places))))
        return casadi.mtimes(casadi.DM(sparse.csc_matrix(ones, (buses, len(places)))), values)

    balances = [
        at_buses(net.near, flow)
        - at_buses(net.sites, made)
        + V**2 * part(net.shunt)
        + part(net.load)
        for flow, made, part in ((p, P, np.real), (q, Q, np.imag))
    ]
    model.require(casadi.vertcat(*balances, p**2 + q**2, angle[: len(near) // 2]), *net.limits)
    costs = net.units.polynomials[:, : len(net.sites)]
    model.f = sum(casadi.dot(P**k, casadi.DM(c)) for k, c in enumerate(costs) if c.any())
    return model
