"""Eight problems of Dolan, Moré and Munson, *Benchmarking optimization software with COPS 3.0*."""

from math import factorial, pi
from typing import Any

import casadi
import numpy as np
from casadi import cos, exp, sin, sqrt

from benchmarks.sparse.model import Model

INF = np.inf


def _state(
    model: Model, start: Any, first: Any, last: Any = None, lower: float = -INF, upper: float = INF
) -> Any:
    """A function of time, with its values at the two ends where they are given."""
    lower, upper = np.full(len(start), float(lower)), np.full(len(start), float(upper))
    x = model.variables(start, lower, upper)
    for place, value in ((0, first), (-1, last)):
        if value is not None:
            model.require(x[place] - value)
    return x


def _trapezoid(model: Model, h: Any, *equations: tuple[Any, Any]) -> None:
    """Each equation is a state and its derivative."""
    for x, slope in equations:
        model.require(x[1:] - x[:-1] - h / 2 * (slope[1:] + slope[:-1]))


def rocket(intervals: int) -> Model:
    """Goddard's rocket rises as high as it can."""
    model, t = Model(), np.linspace(0, 1, intervals + 1)
    height = _state(model, 1 + 0 * t, 1, lower=1)
    speed = _state(model, t * (1 - t), 0, lower=0)
    mass = _state(model, 1 - 0.4 * t, 1, 0.6, 0.6, 1)
    thrust, h = model.variables(1.75 + 0 * t, 0, 3.5), model.variables(1 / intervals, 0)
    force = thrust - 310 * speed**2 * exp(-500 * (height - 1)) - mass / height**2
    _trapezoid(model, h, (height, speed), (speed, force / mass), (mass, -2 * thrust))
    model.f = -height[-1]
    return model


def robot_arm(intervals: int) -> Model:
    """The arm moves between two points in the least time."""
    model, t = Model(), np.linspace(0, 1, intervals + 1)
    rho = _state(model, 4.5 + 0 * t, 4.5, 4.5, 0, 5)
    theta = _state(model, 2 * pi / 3 * t**2, 0, 2 * pi / 3, -pi, pi)
    phi = _state(model, pi / 4 + 0 * t, pi / 4, pi / 4, 0, pi)
    model.f, moment = model.variables(1.0, 0), ((5 - rho) ** 3 + rho**3) / 3
    for x, inertia, rate in ((rho, 5, 0), (theta, moment * sin(phi) ** 2, 4), (phi, moment, 0)):
        speed, u = _state(model, rate * pi / 3 * t, 0, 0), model.variables(0 * t, -1, 1)
        _trapezoid(model, model.f / intervals, (x, speed), (speed, u / inertia))
    return model


def steering(intervals: int) -> Model:
    """A particle reaches a given height and speed in the least time."""
    model, t = Model(), np.linspace(0, 1, intervals + 1)
    x, y = _state(model, 0 * t, 0), _state(model, 5 * t, 0, 5)
    vx, vy = _state(model, 45 * t, 0, 45), _state(model, 0 * t, 0, 0)
    u, model.f = model.variables(0 * t, -pi / 2, pi / 2), model.variables(1.0, 0)
    equations = (x, vx), (y, vy), (vx, 100 * cos(u)), (vy, 100 * sin(u))
    _trapezoid(model, model.f / intervals, *equations)
    return model


def catalyst_mixing(intervals: int) -> Model:
    """The best mix of two catalysts along a reactor, by collocation at three Gauss points."""
    model, h, zeros = Model(), 1 / intervals, np.zeros(intervals)
    starts = [_state(model, np.r_[zeros, 0] + value, value) for value in (1.0, 0.0)]
    terms = [[model.variables(zeros) for _ in range(3)] for _ in starts]

    def series(s: int, t: float, shift: int) -> Any:
        return sum(w * t ** (k + shift) / factorial(k + shift) for k, w in enumerate(terms[s]))

    for t in (np.polynomial.legendre.leggauss(3)[0] + 1) / 2:
        u, (a, b) = (
            model.variables(zeros, 0, 1),
            (starts[s][:-1] + h * series(s, t, 1) for s in (0, 1)),
        )
        model.require(series(0, t, 0) - u * (10 * b - a))
        model.require(series(1, t, 0) - u * (a - 10 * b) + (1 - u) * b)
    for s, x in enumerate(starts):
        model.require(x[:-1] + h * series(s, 1.0, 1) - x[1:])
    model.f = starts[0][-1] + starts[1][-1] - 1
    return model


def chain(intervals: int) -> Model:
    """A chain of length 4 hangs between the heights 1 and 3."""
    model, t = Model(), np.linspace(0, 1, intervals + 1)
    slopes, heights = 8 * (t - 0.25), 8 * t * (t / 2 - 0.25) + 1
    u, height = model.variables(slopes), _state(model, heights, 1, 3)
    energy, length = _state(model, heights * slopes, 0), _state(model, slopes, 0, 4)
    arc = sqrt(1 + u**2)
    _trapezoid(model, 1 / intervals, (height, u), (energy, height * arc), (length, arc))
    model.f = energy[-1]
    return model


def camshape(points: int) -> Model:
    """The convex cam of limited curvature that opens its valve the most."""
    model, angle = Model(), 2 * pi / (5 * (points + 1))
    radii = model.variables(np.full(points, 1.5), 1, 2)
    r = casadi.vertcat(1, 1, radii, 2, radii[-1])
    model.require(2 * r[:-2] * r[2:] * np.cos(angle) - r[1:-1] * (r[:-2] + r[2:]), -INF)
    model.require(r[2:-1] - r[1:-2], -1.5 * angle, 1.5 * angle)
    model.f = -pi * casadi.sum1(radii) / points
    return model


def glider(intervals: int) -> Model:
    """A hang glider flies as far as it can through an updraft."""
    model, t = Model(), np.linspace(0, 1, intervals + 1)
    x, y = _state(model, 13.23 * t, 0, lower=0), _state(model, 1000 - 100 * t, 1000, 900)
    vx = _state(model, 13.23 + 0 * t, 13.23, 13.23, lower=0)
    vy = _state(model, -1.288 + 0 * t, -1.288, -1.288)
    lift, duration = model.variables(0.7 + 0 * t, 0, 1.4), model.variables(1.0, 0)
    r = (x / 100 - 2.5) ** 2
    w, drag = vy - 2.5 * (1 - r) * exp(-r), 0.034 + 0.069662 * lift**2
    pressure = 0.5 * 1.13 * 14 * sqrt(vx**2 + w**2) / 100
    ax, ay = -pressure * (lift * w + drag * vx), pressure * (lift * vx - drag * w) - 9.81
    _trapezoid(model, duration / intervals, (x, vx), (y, vy), (vx, ax), (vy, ay))
    model.f = -x[-1]
    return model


def electrons(count: int) -> Model:
    """Charges on a sphere have the least potential."""
    model, (theta, phi) = Model(), np.random.default_rng(0).random((2, count)) * [[2 * pi], [pi]]
    starts = np.cos(theta) * np.sin(phi), np.sin(theta) * np.sin(phi), np.cos(phi)
    axes, (i, j) = [model.variables(start) for start in starts], np.triu_indices(count, 1)
    model.require(sum(x**2 for x in axes) - 1)
    model.f = casadi.sum1(1 / sqrt(sum((x[i.tolist()] - x[j.tolist()]) ** 2 for x in axes)))
    return model


# Each model, with its two sizes.
MODELS = {
    "rocket": (rocket, (400, 12_000)),
    "robot-arm": (robot_arm, (400, 5000)),
    "steering": (steering, (400, 9600)),
    "catalyst-mixing": (catalyst_mixing, (200, 4000)),
    "chain": (chain, (800, 12_000)),
    "camshape": (camshape, (1000, 10_000)),
    "glider": (glider, (200, 9600)),
    "electrons": (electrons, (50, 200)),
}
