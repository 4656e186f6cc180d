"""MATLAB's statements, against values worked out from the rules of the language."""

import numpy as np
import pytest

from lsqn.io.matlab.script import Script

START = "A = [1 2 3; 4 5 6];\n"


def run(code):
    return Script(START + code, {"idx": {"FIRST": 1, "LAST": 3}}).get("x")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("x = [1 2 % it's a [comment]\n 3 ... more\n 4;]", [[1, 2], [3, 4]]),
        ("x = [50/3 -Inf 1d2 (2) sqrt(4)]", [[50 / 3, -np.inf, 100, 2, 2]]),
        ("x = -2^2 + 2^-1 * 3", [[-2.5]]),
        ("x = 2^3^2", [[64]]),
        ("x = 1./[1 2].^2", [[1, 0.25]]),
        ("x = [A(1, :)' A(2, :)']", [[1, 4], [2, 5], [3, 6]]),
        ("x = A * A'", [[14, 32], [32, 77]]),
        ("x = [1:2+1, 0.3:-0.1:0.1, 1:0]", [[1, 2, 3, 0.3, 0.2, 0.1]]),
        ("x = [A(2), A(end), A(end, 1), A(1, end - 1)]", [[4, 6, 4, 2]]),
        ("x = A(A > 2 & ~(A == 5))", [[4], [3], [6]]),
        ("x = A(:, min(end, 9))", [[3], [6]]),
        ("x = find(A(1, :) ~= 2)", [[1, 3]]),
        ("x = A; x(:, [1 3]) = x(:, [3 1]) / 2", [[1.5, 2, 0.5], [3, 5, 2]]),
        ("x = A; x(x(:, 1) > 1, 2) = 0", [[1, 2, 3], [4, 0, 6]]),
        ("x = A; x(end + 1, :) = 7:9; x(1, :) = []", [[4, 5, 6], [7, 8, 9]]),
        ("x = 1; x(3) = 2; x(1) *= 2 + 1", [[3, 0, 2]]),
        ("x = A; A(1) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("x = sparse([1 1 2], [2 2 1], 3, 2, size(A, 2))", [[0, 6, 0], [3, 0, 0]]),
        ("x = [zeros(1, 2); sum(eye(2))]", [[0, 0], [1, 1]]),
        (
            "x = 0; for k = 1:3, if k < 2, x = 5; elseif k < 3, x *= 2; else x = x + 1; end, end",
            [[11]],
        ),
        ("x = 1; if 1, return; end; x = 2", [[1]]),
        ("x = 1; end\nfunction x = other\nx = 2", [[1]]),
        ("[~, k] = idx; idx; x = [k FIRST]", [[3, 1]]),
        ("names = {'a % b'; 'it''s ]'}; y = other(A); disp(y); x = 1", [[1]]),
        ("x = 1; while other(), y = 2; end", [[1]]),
    ],
)
def test_a_statement_has_matlabs_value(code, expected):
    value = run(code)
    assert value.shape == np.shape(expected)
    np.testing.assert_allclose(value, expected)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("y = other(A); x = 2 * y", r"in 'y = other\(A\)', other is not known"),
        ("x = 1; while x < 3, x = x + 1; end", "in 'while x < 3'"),
        ("x = 1; if other, x = 2; end", "in 'if other'"),
        ("x = 1; changes", "'changes', which lsqn cannot run"),
        ("x = 1; eval('x = 2')", "cannot run"),
        ("x = 1; x++", "cannot run"),
        ("x = [1 2; 3]", "row 2 has 1 entries, but row 1 has 2"),
        ("x = A / A", "not known for matrices"),
        ("x = A(0)", "positive whole number"),
        ("x = A; x(:, 1) = [1 2 3]", "given a value of shape"),
        ("x = zeros(1e6)", "more than 100,000,000 entries"),
        ("x = [1 2", "truncated"),
        ("if 1\nx = 2", "has no end"),
    ],
)
def test_a_value_that_cannot_be_computed_is_refused_with_the_cause(code, cause):
    with pytest.raises(ValueError, match=cause):
        run(code)
