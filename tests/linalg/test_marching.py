"""Block triangular state blocks against dense solves."""

import numpy as np
import pytest
from scipy import sparse

from lsqn import gallery
from lsqn.linalg import selection
from lsqn.linalg.backends.backend import SingularBlockError
from lsqn.linalg.square import Square
from tests.reference import assert_close

NODES, STEPS, eye = 50, 8, sparse.eye_array
LINE = 2 * eye(NODES) - eye(NODES, k=1) - eye(NODES, k=-1)

# The blocks of a step, and of those before it.
SCHEMES = {
    "forward Euler": [eye(NODES), 0.2 * LINE - eye(NODES)],
    "Crank–Nicolson": [eye(NODES) + LINE, LINE - eye(NODES)],
    "leapfrog": [eye(NODES), 0.5 * LINE - 2 * eye(NODES), eye(NODES)],
    "BDF2 with convection": [
        3 * eye(NODES) + LINE + eye(NODES, k=1) / 2,
        -4 * eye(NODES),
        eye(NODES),
    ],
}


def space_time(blocks):
    return sparse.csr_array(sum(sparse.kron(eye(STEPS, k=-k), B) for k, B in enumerate(blocks)))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shuffled", [False, True])
def test_every_scheme_is_marched_in_any_order(scheme, shuffled):
    B, rng = space_time(SCHEMES[scheme]), np.random.default_rng(0)
    if shuffled:
        B = B[rng.permutation(B.shape[0])][:, rng.permutation(B.shape[0])]
    block, r = Square(B, "auto", "B"), rng.standard_normal(B.shape[0])
    assert block.name == "marching"
    assert_close(block.solve(r), np.linalg.solve(B.toarray(), r))
    assert_close(block.solve(r, transpose=True), np.linalg.solve(B.toarray().T, r))


def test_equal_blocks_are_factored_once(count):
    calls = count(selection, "for_definite")
    Square(space_time(SCHEMES["Crank–Nicolson"]), "auto", "B")
    assert calls["for_definite"] == 1


def test_the_short_steps_of_an_ode_are_left_to_lu():
    assert Square(sparse.csr_array(eye(500) - 0.9 * eye(500, k=-1)), "auto", "B").name == "splu"


def test_a_singular_step_is_an_error():
    with pytest.raises(SingularBlockError, match="singular"):
        Square(space_time([np.ones((NODES, NODES)), eye(NODES)]), "auto", "B")


def test_heat_control_has_the_solution_that_lu_gives():
    problem = gallery.heat_control(10, 12)
    assert_close(problem.solve().x, problem.solve(solver="splu").x, 1e-6)
