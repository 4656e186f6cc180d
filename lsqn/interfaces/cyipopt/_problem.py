"""cyipopt's `Problem`: its limits, its options and its methods."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from lsqn._warnings import warn
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._triplets import TripletError
from lsqn.interfaces.cyipopt import _info
from lsqn.interfaces.cyipopt._run import Run, of_size
from lsqn.linalg.arrays import Array, NotFiniteError, as_vector
from lsqn.model.model import UNSCALED, Factors


class Problem:
    """Minimize f(x) with lb ≤ x ≤ ub and cl ≤ g(x) ≤ cu, for n variables and m constraints.

    `problem_obj`, or else a subclass, has cyipopt's callbacks: `objective`, `gradient`,
    `constraints`, `jacobian`, and perhaps `jacobianstructure`, `hessian`, `hessianstructure` and
    `intermediate`.

    Examples
    --------
    >>> class Nearest(Problem):
    ...     def objective(self, x):
    ...         return x @ x
    ...
    ...     def gradient(self, x):
    ...         return 2 * x
    >>> x, info = Nearest(2, 0, lb=[1, -1e19]).solve([3, 3])
    >>> info["status"], info["mult_x_L"]
    (0, array([2., 0.]))
    """

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
    ) -> None:
        if not (isinstance(n, Integral) and isinstance(m, Integral) and n > 0 and m >= 0):
            raise TypeError(f"n > 0 and m ≥ 0 must be integers, but are {n!r} and {m!r}")
        if m and cl is None and cu is None:
            raise ValueError("there are constraints, but neither cl nor cu is given")
        owner = self if problem_obj is None else problem_obj
        for name in ("objective", "gradient", "constraints", "jacobian")[: 4 if m else 2]:
            if not callable(getattr(owner, name, None)):
                raise ValueError(f"the callback {name} is not defined")
        bounds = of_size(lb, "lb", n, -np.inf), of_size(ub, "ub", n, np.inf)
        cl, cu = (cl, cu) if m else (None, None)
        limits = of_size(cl, "cl", m, -np.inf), of_size(cu, "cu", m, np.inf)
        # Mangled names leave all others to a subclass.
        self.__given: tuple[Any, Any, Any] = owner, bounds, limits
        self.__factors: Factors = UNSCALED
        self.__options: dict[str, Any] = {}
        self.__run: Run | None = None
        self.__cache: dict[Any, Any] = {}  # what one solve leaves to the next

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """One of IPOPT's options, or of `lsqn.minimize`, or "method"."""
        keyword, val = _info.decoded(keyword), _info.decoded(val)
        numeric = keyword in (*_ipopt_options.RENAMED, "tol", "constr_viol_tol", "print_level")
        if numeric and not (isinstance(val, Real) and not val < 0):
            raise TypeError(f"option {keyword} must be a number, at least 0, but is {val!r}")
        self.__options[keyword] = val

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """The factors for `nlp_scaling_method` "user-scaling". A negative one on f maximizes."""
        n, m = (len(sides[0]) for sides in self.__given[1:])
        of_x, of_g = (
            of_size(x_scaling, "x_scaling", n, 1.0),
            of_size(g_scaling, "g_scaling", m, 1.0),
        )
        self.__factors = Factors(obj_scaling, of_x, of_g)

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[Array, dict[str, Any]]:
        """The solution and `info`. Starting multipliers need the option `warm_start_init_point`."""
        (owner, bounds, limits), options = self.__given, _ipopt_options.gathered(self.__options)
        x0 = as_vector(np.ravel(x), "x", len(bounds[0]))
        scaling = _ipopt_options.scaling(options, self.__factors)
        boxes = [_ipopt_options.with_infinities(a, b, options) for a, b in (bounds, limits)]
        for box, name in zip(boxes, ("variable", "constraint"), strict=True):
            for k in np.flatnonzero(box.lower > box.upper)[:1]:
                message = f"{name} {k} has its lower limit above its upper one"
                info = _info.refusal(x0, len(limits[0]), _info.INVALID_PROBLEM, message)
                return info["x"], info
        try:
            self.__run = run = Run(owner, boxes[0], boxes[1], options, scaling, x0, self.__cache)
            info = run.solve(x0, lagrange, zl, zu)
        except NotFiniteError as error:
            info = _info.refusal(x0, len(limits[0]), _info.INVALID_NUMBER, str(error))
        except TripletError as error:  # cyipopt logs it, and returns a status
            warn(str(error), OptimizeWarning)
            info = _info.refusal(x0, len(limits[0]), _info.number_of(error), str(error))
        finally:
            self.__run = None
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any]:
        """Inside `intermediate`: "x", "g", "mult_g", "mult_x_L" and "mult_x_U"."""
        return self.__running().iterate()

    def get_current_violations(self, scaled: bool = False) -> dict[str, Any]:
        """Inside `intermediate`: the residuals of the optimality conditions."""
        return self.__running().violations()

    def close(self) -> None:
        """There is nothing to free."""

    addOption, setProblemScaling = add_option, set_problem_scaling  # their earlier names

    def __running(self) -> Run:
        if self.__run is None or self.__run.latest is None:
            raise RuntimeError(
                "this can only be called during a call to solve, and only inside intermediate"
            )
        return self.__run
