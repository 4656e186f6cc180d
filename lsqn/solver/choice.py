"""The table of methods, and the one place that chooses among them."""

from lsqn.driver.method import FIXED, INEQUALITIES, NONLINEAR, Method
from lsqn.driver.options import Options
from lsqn.linalg.arrays import UnsupportedError
from lsqn.linalg.inner_product import InnerProduct
from lsqn.methods.active_set import by_default
from lsqn.methods.active_set.method import ActiveSet
from lsqn.methods.byrd_omojokun import ByrdOmojokun
from lsqn.methods.interior.method import Interior, MonotoneInterior
from lsqn.methods.ltr import EuclideanLTR, ShapeChangingLTR
from lsqn.methods.powell_yuan import PowellYuan
from lsqn.methods.wang_yuan import WangYuan
from lsqn.model.model import Model

METHODS: dict[str, type[Method]] = {
    "ltr-sc": ShapeChangingLTR,
    "ltr-l2": EuclideanLTR,
    "byrd-omojokun": ByrdOmojokun,
    "subspace": WangYuan,
    "powell-yuan": PowellYuan,
    "interior": Interior,
    "active-set": ActiveSet,
}


def choose(
    requested: str | None,
    given: Model,
    seen: Model,
    inner: InnerProduct,
    line_search: bool = False,
    is_second: bool = False,
) -> tuple[str, type[Method]]:
    """The name that results have, and the method that runs under it, for the model `seen` by it.

    The interior method is Byrd–Omojokun's if it has no barrier, unless its `line_search` is asked
    for. `is_second` asks for its other strategy under inequalities.
    """
    name = requested or _default(given, seen, inner)
    if line_search and not seen.has_inequalities:
        return "interior", Interior
    if name == "interior" and seen.has_inequalities and is_second:
        return name, MonotoneInterior
    if name == "interior" and not seen.has_inequalities:
        return name, ByrdOmojokun
    if name == "active-set" and requested is None and inner.comm.size == 1:
        return name, by_default.ActiveSetByDefault
    return name, METHODS[name]


def suits_line_search(model: Model, options: Options) -> bool:
    """Whether Newton's method with a line search is a better default than Byrd–Omojokun's.

    It is for nonlinear equalities, if the KKT matrix may be factored.
    """
    has_matrices = model.lagrangian_hess is not None or (
        model.hess is not None and all(rows.hess is not None for rows in model.nonlinear)
    )
    is_plain = model.space.metric is None and options.preconditioner is None
    may_factor = options.kkt != "cg" and model.space.comm.size == 1
    return bool(model.nonlinear) and has_matrices and is_plain and may_factor


def _default(given: Model, seen: Model, inner: InnerProduct) -> str:
    if seen.has_inequalities:
        return "active-set" if by_default.suits(seen, inner) else "interior"
    if seen.nonlinear or seen.has_fixed or seen.has_hessian:
        return "interior" if given.has_inequalities else "byrd-omojokun"
    return "ltr-sc"


def require_supported(name: str, given: Model, eliminates: bool) -> None:
    """Refuse a model that the method cannot solve. An eliminated state hides all nonlinear rows."""
    needs = {
        INEQUALITIES: given.has_inequalities,
        NONLINEAR: bool(given.nonlinear) and not eliminates,
        FIXED: given.has_fixed,
    }
    for need in (need for need in needs if needs[need] and need not in METHODS[name].TAKES):
        other = "interior" if given.has_inequalities else "byrd-omojokun"
        raise UnsupportedError(
            f"{need} are not supported by method {name!r}; leave it out, or use {other!r}"
        )


def require_space(name: str, model: Model) -> None:
    """Refuse a metric or a communicator that the method cannot work with."""
    asked = {"metric": model.space.metric is not None, "comm": model.space.uses_mpi}
    for option in (key for key in asked if asked[key] and key not in METHODS[name].TAKES):
        able = [other for other, kind in METHODS.items() if option in kind.TAKES]
        raise UnsupportedError(
            f"the option {option!r} is not supported by method {name!r}, only by {able}"
        )
