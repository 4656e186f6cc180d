"""Whatever an MPS or LP file says is used, or refused by name. The optima are worked by hand."""

import numpy as np
import pytest

from lsqn.gallery import linear_program

# Minimize u + 4v with u + v ≥ 3, u ≤ 2 and v ≤ 5. The optimum is (2, 1), and the maximum (2, 5).
MPS = """\
NAME SMALL
ROWS
 N COST
 N OTHER
 G NEED
COLUMNS
 U COST 1 NEED 1
 U OTHER 3
 V COST 4 NEED 1
 V OTHER 1
RHS
 B NEED 3
BOUNDS
 UP X U 2
 UP X V 5
ENDATA
"""

LP = """\
Minimize
 cost: u + 4 v
Subject To
 need: u + v >= 3
Bounds
 u <= 2
 v <= 5
End
"""


def before(word, lines, text=MPS):
    return text.replace(word, lines + "\n" + word, 1)


# With 2u² + uv + v² added, f is 2u² − 6u + 21 along the row, and least at u = 1.5.
QUADRATIC = [1.5, 1.5], 16.5

READ = {
    "plain.mps": (MPS, [2, 1], 6),
    "quadobj.qps": (before("ENDATA", "QUADOBJ\n U U 4\n U V 1\n V V 2"), *QUADRATIC),
    "qmatrix.mps": (before("ENDATA", "QMATRIX\n U U 4\n U V 1\n V U 1\n V V 2"), *QUADRATIC),
    "after the end.mps": (MPS + "NAME\nQSECTION\n U U 4\n V U 1\n V V 2\nENDATA", *QUADRATIC),
    "pulp.mps": ("*SENSE:Maximize\n" + MPS, [2, 5], -22),
    "sense in one line.mps": (before("ROWS", "OBJSENSE MAXIMIZE"), [2, 5], -22),
    "sense in two lines.mps": (before("ROWS", "OBJSENSE\n MAX"), [2, 5], -22),
    "objname.mps": (before("ROWS", "OBJNAME\n OTHER"), [0, 3], 3),
    "lazy.mps": (before(" G NEED", "LAZYCONS"), [2, 1], 6),
    "constant.mps": (before("BOUNDS", " B COST -10"), [2, 1], 16),
    "range.mps": (before("BOUNDS", "RANGES\n R NEED 1", "*SENSE:Max\n" + MPS), [0, 4], -16),
    "range first.mps": (before("RHS", "RANGES\n R NEED 1", "*SENSE:Max\n" + MPS), [0, 4], -16),
    "comments.mps": (before("RHS", "*W COST -1\n * W COST -1\n  # NEED 3\n #see row 2"), [2, 1], 6),
    "minus sign.mps": (MPS.replace("U COST 1", "U COST \N{MINUS SIGN}1"), [2, 1], 2),
    "fortran.mps": (MPS.replace("NEED 3", "NEED 0.3D1"), [2, 1], 6),
    "plain.lp": (LP, [2, 1], 6),
    "maximize.lp": (LP.replace("Minimize", "MAXIMISE"), [2, 5], -22),
    "lazy.lp": (before(" need", " other: u >= 0\nLazy Constraints", LP), [2, 1], 6),
    "quadratic.lp": (LP.replace("4 v", "4 v + [ 4 u^2 + 2 u * v + 2 v^2 ] / 2"), *QUADRATIC),
}


@pytest.mark.parametrize("name", READ)
def test_the_problem_in_the_file_is_solved(write, name):
    text, x, f = READ[name]
    result = linear_program(write(name, text)).solve()
    assert result.success
    np.testing.assert_allclose([*result.x, result.fun], [*x, f], atol=1e-5)


REFUSED = [
    (".mps", before("RHS", " U NEED 2"), "column U comes a second time"),
    (".mps", MPS.replace("X V", "X W"), "column W is not in COLUMNS"),
    (".mps", MPS.replace("B NEED", "B NEAD"), "row NEAD is not in ROWS"),
    (".mps", MPS.replace("U 2", "U 2,5"), "line 14.*decimal mark"),
    (".mps", before("BOUNDS", " C NEED 4"), "both B and C"),
    (".mps", before("ENDATA", " LO X U 3"), "U has the lower bound 3, above its upper 2"),
    (".mps", before("ENDATA", " SC X U 3"), "SC is not supported"),
    (".mps", before("ENDATA", "SOS\n S1 SET"), "SOS is not supported"),
    (".mps", before("ENDATA", "QCMATRIX NEED\n U U 1"), "QCMATRIX is not supported"),
    (".mps", before("ENDATA", "QMATRIX\n U V 1"), "must be symmetric"),
    (".mps", before("ENDATA", "QUADOBJ\n U V 1\n V U 1"), "twice"),
    (".mps", before("ROWS", "*SENSE:Maximize\nOBJSENSE MIN"), "contradict"),
    (".mps", before("ROWS", "OBJSENSE\n MAX\n MIN"), "OBJSENSE contradict"),
    (".mps", before("ENDATA", "OBJNAME\n OTHER"), "OBJNAME .* must precede COLUMNS"),
    (".mps", before("ROWS", "OBJNAME\n COST\n OTHER"), "OBJNAME must name one row"),
    (".mps", before("ROWS", "OBJNAME NEED"), "not a row of the kind N"),
    (".mps", before("COLUMNS", "RHS\n B COST 1"), "RHS must follow COLUMNS"),
    (".mps", before("RHS", " #W COST 1 NEED 1"), "line 11.*comment or an entry of #W"),
    (".mps", MPS.replace(" B NEED", " *B NEED"), r"line 12.*comment or an entry of \*B"),
    (".mps", MPS + " UP X U 1", "follows ENDATA"),
    (".lp", LP.replace("End", ""), "truncated"),
    (".lp", LP.replace("4 v", "4,5 v"), "line 2.*decimal mark"),
    (".lp", LP.replace("u + 4 v", "2 (u + v)"), r"'\(u' would be the name of a variable"),
    (".lp", LP.replace("4 v", "4 v;"), "'v;' would be the name"),
    (".lp", LP.replace("4 v", "4 v²"), "'v²' would be the name"),
    (".lp", LP.replace("4 v", "4·v"), "'·v' would be the name"),
    (".lp", "max: 3x;\nc: x <= 4;", "LP format of CPLEX"),
    (".lp", before("End", "Semi-continuous\n v", LP), "semicontinuous variable v"),
    (".lp", LP.replace("u + v >=", "u + [ v^2 ] >="), "not valid LP"),
]


@pytest.mark.parametrize(("suffix", "text", "cause"), REFUSED, ids=[c for *_, c in REFUSED])
def test_what_cannot_be_used_is_named(write, suffix, text, cause):
    with pytest.raises(ValueError, match=f"cannot read .*{cause}"):
        linear_program(write("a" + suffix, text))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mps", MPS.replace("UP X V", "UI X V")),
        ("a.lp", before("End", "General\n V", LP.replace("v", "V"))),
    ],
)
def test_integer_variables_are_relaxed_with_a_warning(write, name, text):
    with pytest.warns(UserWarning, match="taken as continuous, such as V"):
        linear_program(write(name, text))


def test_a_variable_that_only_has_a_bound_is_mentioned(write):
    with pytest.warns(UserWarning, match="has the variable V; is it misspelt"):
        linear_program(write("a.lp", LP.replace("v <=", "V <=")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "term"),
    [("w", "0 w"), ("é", "0é"), ("w_(1,_2)", "0 w_(1,_2)"), ("w", "[w^2]/2"), ("w", "[2 u*w]/2")],
)
def test_a_variable_without_a_linear_part_is_no_slip(write, name, term):
    text = before("End", f" {name} <= 7", LP.replace("4 v", f"4 v + {term}"))
    np.testing.assert_array_equal(linear_program(write("a.lp", text)).bounds.ub, [2, 5, 7])
