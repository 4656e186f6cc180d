"""From a seed to a disguised convex problem that a given method takes."""

from dataclasses import dataclass

import numpy as np

from benchmarks.planted.convex import KINDS, OBJECTIVES, SHAPES, Planted, plant
from benchmarks.planted.disguise import DISGUISES, Disguise
from benchmarks.planted.judge import Case, PlantedJudge
from lsqn import Status


@dataclass(frozen=True)
class Abilities:
    """The kinds of constraint that a method takes, and what else it does."""

    kinds: tuple[str, ...] = ("equalities",)
    nonlinear: bool = False
    fixed: bool = False
    hessians: bool = False


EVERYTHING = Abilities(KINDS, nonlinear=True, fixed=True, hessians=True)
METHODS = {
    "ltr-sc": Abilities(),
    "ltr-l2": Abilities(),
    "subspace": Abilities(fixed=True),
    "byrd-omojokun": Abilities(nonlinear=True, fixed=True, hessians=True),
    "powell-yuan": Abilities(nonlinear=True, fixed=True),
    "active-set": Abilities(("bounds", "equalities", "inequalities"), fixed=True, hessians=True),
    "interior": EVERYTHING,
}

SIZES = (2, 2, 3, 3, 4, 4, 6, 6, 9, 9, 14, 14, 25, 25, 50, 120)
TRUTHS = (*[Status.SOLVED] * 6, Status.INFEASIBLE, Status.UNBOUNDED)
TWISTS = (*SHAPES, *DISGUISES, "far start", "start at the point")
MOST_TWISTS = 3

# Above this many variables a gradient is always given, because differences would take too long.
DIFFERENCES_MAX_VARIABLES = 25

# A far start is up to this far off, or less where an exponential would overflow there.
FARTHEST = 1e5
FARTHEST_WITH_EXPONENTIALS = 6.0


def draw(seed: int, method: str | None) -> tuple[Planted, Disguise, Case]:
    """A problem, its disguise, and the two together. None stands for the default method."""
    rng, able = np.random.default_rng(seed), EVERYTHING if method is None else METHODS[method]
    n, truth = int(rng.choice(SIZES)), Status(rng.choice(TRUTHS))
    twists = [str(name) for name in rng.permutation(TWISTS)[: rng.integers(MOST_TWISTS + 1)]]
    twists = [name for name in twists if name != "fixed" or able.fixed]
    kinds = [kind for kind in able.kinds if rng.random() < max(0.35, 0.7 / len(able.kinds))]
    takes_entropy = "bounds" in kinds and truth is not Status.UNBOUNDED
    objective = str(rng.choice([name for name in OBJECTIVES if name != "entropy" or takes_entropy]))
    problem = plant(rng, n, truth, objective, kinds, twists)

    bent = able.nonlinear and rng.random() < (0.25 if able is EVERYTHING else 0.7)
    disguise = Disguise.draw(rng, problem, twists, bent)
    distance = 0.0 if "start at the point" in twists else 1.0
    if "far start" in twists:
        overflows = objective == "cosh" or "exponentials" in kinds
        distance *= (FARTHEST_WITH_EXPONENTIALS if overflows else FARTHEST) ** rng.uniform(0.4, 1)
    start = problem.point + distance * rng.uniform(-2, 2, n)
    order = int(rng.integers(n > DIFFERENCES_MAX_VARIABLES, 2 + able.hessians))
    arguments = disguise.arguments(problem, start, order, is_sparse=rng.random() < 0.3)

    traits = [objective, *kinds, *["bent"] * bool(disguise.S.any()), *twists]
    label = f"n = {n}, derivatives to order {order}, {', '.join(traits)}"
    judge, arguments = PlantedJudge(problem, disguise), arguments | {"method": method}
    case = Case(label, arguments, truth, judge.is_optimal, judge.may_seem_infeasible)
    return problem, disguise, case
