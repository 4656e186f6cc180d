"""Each part of a MATPOWER case, on two buses, where the optimum can be worked out by hand.

The line has no losses. The load of 100 MW is at the second bus, and power costs 10 at the first and
50 at the second, so the plain case costs 1000.
"""

import numpy as np
import pytest

from lsqn import check_derivatives, gallery

CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1 1; 2 1 100 0 0 0 1 1 0 230 1 1 1];
mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 2 0 0 100 -100 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
define_constants;
"""

# Both generators and the load are at one bus, and the load takes 30 MVAr too.
ONE_BUS = """mpc.bus = [2 3 100 30 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen(:, GEN_BUS) = 2; mpc.branch = [];
"""

# A DC line of at most 60 MW, which loses 1 MW and 5%, takes the place of the branch.
DC_LINE = """mpc.branch(1, BR_STATUS) = 0; mpc.bus(2, BUS_TYPE) = REF;
mpc.dcline = [1 2 1 0 0 0 0 1 1 0 60 -10 10 -10 10 1 0.05];
"""

PARTS = {
    "nothing more": ("", 1000),
    "a statement that scales the loads": ("mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) / 2;", 500),
    "two reference angles": (  # the line carries 1000 sin 3° MW
        "mpc.bus(:, [BUS_TYPE VA]) = [REF 40; REF 37];",
        5000 - 40 * 1000 * np.sin(np.radians(3)),
    ),
    "an isolated bus": (
        "mpc.bus(1, BUS_TYPE) = NONE; mpc.bus(2, [BUS_TYPE VA]) = [REF 170];",
        5000,
    ),
    "an upper capability curve": (  # Q = 30 ≤ 100 − P
        ONE_BUS + "mpc.gen(2, [QMAX QMIN]) = 0; mpc.gen(1, PC1:QC2MAX) = [0 100 -100 100 -100 0];",
        10 * 70 + 50 * 30,
    ),
    "a lower capability curve": (  # Q = 30 ≥ P − 50
        ONE_BUS + "mpc.gen(2, [QMAX QMIN]) = 0; mpc.gen(1, PC1:QC2MAX) = [0 100 -50 100 50 100];",
        10 * 80 + 50 * 20,
    ),
    "a dispatchable load": (  # the 10 MVAr that are left allow 20 MW
        ONE_BUS + "mpc.gen(1, QMAX) = 40; mpc.gen(2, [QMAX QMIN PMAX PMIN]) = [0 -25 0 -50];",
        10 * 120 - 50 * 20,
    ),
    "a piecewise linear cost": (
        "mpc.gencost(1, 1:10) = [1 0 0 3 0 7 60 607 200 14607];",
        607 + 50 * 40,
    ),
    "a cost of one segment": ("mpc.gencost(1, 1:8) = [1 0 0 2 20 500 40 900];", 2100),
    "reactive costs": (  # Q² + 2 Q² is least at 20 and 10
        ONE_BUS + "mpc.gencost(3:4, 1:7) = [2 0 0 3 1 0 0; 2 0 0 3 2 0 0];",
        1000 + 400 + 200,
    ),
    "a piecewise linear reactive cost": (
        ONE_BUS + "mpc.gencost(3:4, 1:10) = [1 0 0 3 -9 9 0 0 9 9; 1 0 0 3 -9 18 0 0 9 18];",
        1000 + 30,
    ),
    "a DC line": (DC_LINE + "mpc = toggle_dcline(mpc, 'on');", 10 * 60 + 50 * (100 - 56)),
    "a DC line with a cost": (  # 10 + P = 0.95 · 50
        DC_LINE + "mpc.dclinecost = [2 0 0 3 0.5 0 0];",
        10 * 37.5 + 0.5 * 37.5**2 + 50 * (101 - 0.95 * 37.5),
    ),
    "a DC line with a piecewise linear cost": (
        DC_LINE + "mpc.dclinecost = [1 0 0 3 0 0 20 20 60 4020];",
        10 * 20 + 20 + 50 * (100 - 18),
    ),
    "a DC line that runs backwards": (  # 60 MW leave the first bus, and 60 / 1.25 arrive
        DC_LINE + "mpc.dcline = [2 1 1 0 0 0 0 1 1 -60 0 -10 10 -10 10 0 -0.25];",
        10 * 60 + 50 * (100 - 48),
    ),
    "a DC line out of service": (DC_LINE + "mpc.dcline(3) = 0;", 5000),
    "a linear constraint, with a generator that is off": (
        "mpc.gen = mpc.gen([1 1 2], :); mpc.gencost = mpc.gencost([1 1 2], :);"
        "mpc.gen(1, GEN_STATUS) = 0; mpc.A = sparse(1, 6, 1, 1, 10); mpc.u = 0.75;",
        10 * 75 + 50 * 25,
    ),
    "a variable with a cost": (  # each MW above 50 costs 20 more, for at most 30 MW
        "mpc.A = sparse([1 1], [5 9], [1 -1]); mpc.l = -Inf; mpc.u = 0.5;"
        "mpc.N = sparse(1, 9, 1); mpc.Cw = 2000; mpc.zl = 0; mpc.zu = 0.3;",
        10 * 80 + 20 * 30 + 50 * 20,
    ),
    "a quadratic cost": (
        "mpc.N = sparse(1, 5, 100, 1, 8); mpc.H = 1; mpc.Cw = 5;",
        5000 - 35**2 / 2,
    ),
    "a cost with a dead zone": (  # 2 (P − 30)² rises by 40 at P = 40
        "mpc.N = sparse(1, 5, 100, 1, 8); mpc.Cw = 1; mpc.fparm = [2 20 10 2];",
        10 * 40 + 200 + 50 * 60,
    ),
}


@pytest.fixture
def problem(tmp_path):
    def problem(more, case=CASE):
        (path := tmp_path / "two.m").write_text(case + more, "utf-8")
        return gallery.power_flow(path)

    return problem


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("part", PARTS)
def test_each_part_counts(problem, part, exact):
    more, cost = PARTS[part]
    result = problem(more).solve(exact=exact)
    assert result.success, result.message
    assert result.fun == pytest.approx(cost, 1e-6)


def test_the_derivatives_of_all_parts_agree_with_differences(problem):
    own = problem(
        DC_LINE
        + "mpc.gencost(3:4, 1:10) = [2 0 0 4 1 2 3 4 0 0; 1 0 0 3 -9 18 0 0 9 18];"
        + "mpc.N = [1:9; 9:-1:1]; mpc.Cw = [1; 2]; mpc.H = [2 1; 1 3];"
        + "mpc.fparm = [2 1 0.5 3; 1 99 1 2]; mpc.A = ones(1, 9);"
    )
    x = own.x0 + np.random.default_rng(0).random(len(own.x0))
    assert check_derivatives(own.fun, x, (), True, own.hess, constraints=own.constraints)


def test_version_1_has_results_where_version_2_has_limits(problem):
    case = CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]")
    assert problem("branch(12:13) = [-1 1];", case).solve().fun == pytest.approx(1000)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mpc.gencost(1, 1:10) = [1 0 0 3 0 0 10 200 20 300];", "row 1 of gencost is not convex"),
        ("mpc.gen(2, [PMAX PMIN]) = [0 -50];", "row 2 of gen .* has no power factor"),
        ("mpc.reserves.req = 60;", "mpc.reserves in .* is left out"),
    ],
)
def test_a_doubtful_part_is_mentioned(problem, more, message):
    with pytest.warns(UserWarning, match=message):
        problem(more)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mpc = scale_load(2, mpc);", "scale_load is not known"),
        ("mpc = toggle_reserves(mpc, 'on');", "toggle_reserves is not known"),
        ("mpc.user_constraints.nli = {{'a', 1, 'f', 'h', {}, {}}};", "mpc.user_constraints"),
        ("mpc.A = ones(1, 4);", "at least 8"),
        ("mpc.A = ones(1, 8); mpc.u = [1 2];", "u of the case has 2 entries, but needs 1"),
        ("mpc.gencost(3, :) = 2;", "gencost has 3 rows, but needs 2, or 4"),
        ("mpc.gencost(1, 1:8) = [1 0 0 2 5 0 5 1];", "rising powers"),
        ("mpc.bus(2, BUS_I) = 1;", "bus 1 is in the table of buses more than once"),
        ("mpc.branch(BR_X) = 0;", "branch 1 has no impedance"),
    ],
)
def test_a_part_that_cannot_be_honoured_is_named(problem, more, message):
    with pytest.raises(ValueError, match=message):
        problem(more)
