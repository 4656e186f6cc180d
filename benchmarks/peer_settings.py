"""The one list of the peers' settings.

A peer has its defaults, except where a judge needs a tighter tolerance, or where one setting is
faster over a whole set. Each entry has its reason. Beyond these, a benchmark passes only facts
about its problem, such as which derivatives exist or are constant, and the limits of a run.

IPOPT's entries are POUNCE's too, since the two have the same options. It has one of its own.
"""

from typing import Any

import numpy as np

Options = dict[str, Any]

# The judges allow 1e-5 on stationarity and complementarity. Solvers are asked for a tenth of that.
TOLERANCE = 1e-6

# IPOPT with no judge, in `interfaces`, where both solvers keep their defaults.
IPOPT_DEFAULT: Options = {}

# IPOPT in `power-flow` and `cops`, where lsqn has its default tolerances.
IPOPT_SPARSE: Options = {
    # This is lsqn's default. It also caps the amount by which IPOPT relaxes each limit, which is
    # otherwise 1e-8 of the limit, and so beyond the judge's 1e-5 wherever a limit exceeds 1000.
    "constr_viol_tol": 1e-8,
    # The default is 1e-4, and `tol` bounds only a scaled error.
    "compl_inf_tol": TOLERANCE,
    # IPOPT may stop at an "acceptable" point. By default these two are then 1e-2.
    "acceptable_constr_viol_tol": TOLERANCE,
    "acceptable_compl_inf_tol": TOLERANCE,
}

# With Hessians, this is faster on the QPs, the Hock–Schittkowski problems and the bounded state
# equations. It is not on the power flows, COPS, allocation or `cutest`. With L-BFGS it is the
# default.
ADAPTIVE_MU: Options = {"mu_strategy": "adaptive"}

IPOPT_QUADRATIC: Options = IPOPT_SPARSE | ADAPTIVE_MU

# On traffic assignment these are several times as fast as the defaults: Mehrotra's method, nested
# dissection, and factors with hardly any pivoting.
IPOPT_FLOWS: Options = IPOPT_QUADRATIC | {
    "mehrotra_algorithm": "yes",
    "mumps_pivot_order": 5,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivtol": 1e-10,
}

# IPOPT in `cutest`. That judge allows a violation of 1e-6, and a complementarity of 1e-4.
IPOPT_CUTEST: Options = {
    "constr_viol_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-4,
}


def ipopt(gtol: float) -> Options:
    """IPOPT in the suites where every solver is asked for `gtol`."""
    return {
        # `tol` bounds a scaled error. The judge sees the unscaled ones, which the next two bound.
        "tol": gtol,
        "dual_inf_tol": gtol,
        "compl_inf_tol": gtol,
        "constr_viol_tol": IPOPT_SPARSE["constr_viol_tol"],
        # An "acceptable" point would fall short of what was asked.
        "acceptable_iter": 0,
    }


# IPOPT under linear equalities, whose judge allows a violation of 1e-9.
IPOPT_LINEAR: Options = ipopt(TOLERANCE) | {"constr_viol_tol": 1e-9}

# In `pde`, `states` and `bounds`, the benchmark stops the peer at an error in x or in f. The
# peer's own tests must not stop it sooner.
IPOPT_UNTIL_STOPPED: Options = {"tol": 1e-18, "acceptable_iter": 0}
IPOPT_STATES: Options = IPOPT_UNTIL_STOPPED | ADAPTIVE_MU
L_BFGS_B_UNTIL_STOPPED: Options = {"gtol": 0, "ftol": 0}


def pounce(limits: dict[str, Any]) -> Options:
    """POUNCE relaxes a row by 1e-8 of its limit. `constr_viol_tol` caps that only for bounds.

    So the factor is lowered on a problem whose limits are large enough to fail a judge.
    """
    unequal = limits["cl"] != limits["cu"]
    sizes = np.abs(np.r_[limits["cl"][unequal], limits["cu"][unequal]])
    largest = float(sizes[np.isfinite(sizes)].max(initial=1))
    return {"bound_relax_factor": min(1e-8, TOLERANCE / largest)}


# PIQP's tests are relative to the size of the data, at 1e-9, and the judge's violation is absolute.
PIQP: Options = {"eps_rel": 1e-12, "eps_duality_gap_rel": 1e-12}

# POUNCE's solver for QPs meets the judge as it is.
POUNCE_QUADRATIC: Options = {}

# SLSQP has one tolerance, on the change in f, which is about the square of the gradient.
SLSQP: Options = {"ftol": TOLERANCE**2}


def l_bfgs_b(gtol: float) -> Options:
    """L-BFGS-B where it is asked for `gtol`."""
    return {
        "gtol": gtol,
        # By default it also stops when f falls slowly, whatever the gradient.
        "ftol": 0,
        # With 20 pairs in place of 10, it takes fewer evaluations of S2MPJ's slow objectives.
        "maxcor": 20,
    }


# trust-constr's BFGS matrix is dense. Above this size, differences of gradients are faster.
TRUST_CONSTR_LARGEST_BFGS = 300

# trust-constr under linear equalities. By default it also stops at a radius of 1e-8.
TRUST_CONSTR_LINEAR: Options = {"gtol": TOLERANCE, "xtol": 1e-14}

# Its own test of `gtol` ignores the barrier parameter, and so stops far from an active limit.
# Under general constraints that test is off, and a callback applies `trust_constr_is_done`.
TRUST_CONSTR: Options = TRUST_CONSTR_LINEAR | {"gtol": 0}


def trust_constr_is_done(state: Any, gtol: float) -> bool:
    """The test of trust-constr itself, with the barrier parameter held to `gtol` as well."""
    errors = state.optimality, state.constr_violation, state.get("barrier_parameter", 0)
    return all(error < gtol for error in errors)
