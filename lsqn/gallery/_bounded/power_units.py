"""What feeds a power network: its generators and the ends of its DC lines, with their costs."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lsqn.io.matpower import Case
from lsqn.linalg.arrays import Array, Mask

# MATPOWER's codes.
ISOLATED_BUS = 4
PIECEWISE_LINEAR_COST = 1
POLYNOMIAL_COST = 2

# Tables give costs to about five digits, so a curve that is this near to convex is meant to be.
COST_ROUNDING = 1e-5


class Curve(NamedTuple):
    """The cost of one output is the largest of the lines `slopes` · output + `offsets`."""

    output: int
    slopes: Array
    offsets: Array


@dataclass(frozen=True)
class Units:
    """The running generators, then the first ends of the DC lines in service, then the second.

    The outputs are P of each unit and then Q of each, per unit. Each flows into the unit's bus.
    """

    running: Mask  # which rows of gen are among the units,
    lines: Mask  # and which of dcline
    buses: Array  # the number of each unit's bus
    lower: Array
    upper: Array
    polynomials: Array  # the cost of each output as a column, from the constant on
    curves: list[Curve]

    @classmethod
    def of(cls, case: Case) -> "Units":
        """The units of a case that are in service."""
        isolated = case.bus[~buses_in_service(case), 0]
        running = (case.gen[:, 7] > 0) & ~np.isin(case.gen[:, 0], isolated)
        lines = (case.dcline[:, 2] > 0) & ~np.isin(case.dcline[:, :2], isolated).any(axis=1)
        gen, dc = case.gen[running], case.dcline[lines]
        buses = np.r_[gen[:, 0], dc[:, 0], dc[:, 1]]

        # As in MATPOWER, a limit on the flow of a DC line holds at the end where that flow enters.
        least, most = dc[:, 9], dc[:, 10]
        P_lower = np.where(most >= 0, -most, -np.inf), np.where(least < 0, least, -np.inf)
        P_upper = np.where(least >= 0, -least, np.inf), np.where(most < 0, most, np.inf)
        lower = np.concatenate([gen[:, 9], *P_lower, gen[:, 4], dc[:, 11], dc[:, 13]]) / case.base
        upper = np.concatenate([gen[:, 8], *P_upper, gen[:, 3], dc[:, 12], dc[:, 14]]) / case.base

        most_terms = max(case.gencost.shape[1], case.dclinecost.shape[1])
        polynomials, curves = np.zeros((most_terms, 2 * len(buses))), []
        for output, row, megawatts, label in _cost_rows(case, running, lines):
            values = _parameters(row, label)
            if row[0] == POLYNOMIAL_COST:
                powers = megawatts ** np.arange(len(values))
                polynomials[: len(values), output] = values[::-1] * powers
                continue
            slopes, offsets = _segments(values[::2], values[1::2], label)
            if len(slopes) == 1:
                polynomials[:2, output] = offsets[0], slopes[0] * megawatts
            else:
                curves.append(Curve(output, slopes * megawatts, offsets))
        return cls(running, lines, buses, lower, upper, polynomials, curves)


def buses_in_service(case: Case) -> Mask:
    """The rows of bus that are not isolated."""
    return np.asarray(case.bus[:, 1] != ISOLATED_BUS)


def _cost_rows(case: Case, running: Mask, lines: Mask) -> Iterator[tuple[int, Array, float, str]]:
    """Each output that has a cost, its cost's row, its MW or MVAr per unit, and the row's name."""
    gens, given = len(case.gen), len(case.gencost)
    if given not in (gens, 2 * gens):
        raise ValueError(
            f"gencost has {given} rows, but needs {gens}, or {2 * gens} with reactive costs"
        )
    if len(case.dclinecost) not in (0, len(case.dcline)):
        raise ValueError(f"dclinecost has {len(case.dclinecost)} rows, but needs {len(lines)}")
    count = int(running.sum() + 2 * lines.sum())
    for half in range(given // gens):
        for unit, k in enumerate(np.flatnonzero(running) + half * gens):
            yield half * count + unit, case.gencost[k], case.base, f"row {k + 1} of gencost"
    if len(case.dclinecost):  # the cost is that of the flow out of the first bus
        for unit, k in enumerate(np.flatnonzero(lines), int(running.sum())):
            yield unit, case.dclinecost[k], -case.base, f"row {k + 1} of dclinecost"


def _parameters(row: Array, label: str) -> Array:
    """The coefficients of a polynomial, or the coordinates of the points of a curve."""
    if row[0] not in (PIECEWISE_LINEAR_COST, POLYNOMIAL_COST):
        raise ValueError(
            f"{label} has model {row[0]:g}, but needs 1 (piecewise linear) or 2 (polynomial)"
        )
    count = int(row[3]) * (2 if row[0] == PIECEWISE_LINEAR_COST else 1)
    if not 0 <= count <= len(row) - 4:
        raise ValueError(f"{label} needs {count} numbers after its fourth, but has {len(row) - 4}")
    return row[4 : 4 + count]


def _segments(powers: Array, costs: Array, label: str) -> tuple[Array, Array]:
    """The slopes and offsets of the lines between these points."""
    if len(powers) < 2 or not (np.diff(powers) > 0).all():
        raise ValueError(f"{label} is piecewise linear, and needs two or more rising powers")
    slopes = np.diff(costs) / np.diff(powers)
    offsets = costs[:-1] - slopes * powers[:-1]
    excess = ((np.outer(powers, slopes) + offsets).max(axis=1) - costs).max()
    if excess > COST_ROUNDING * np.abs(costs).max():
        warnings.warn(
            f"{label} is not convex. As in MATPOWER, the largest of its extended segments is the "
            f"cost, which is up to {excess:.3g} above its points",
            stacklevel=5,
        )
    return slopes, offsets
