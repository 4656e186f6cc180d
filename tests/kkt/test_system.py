"""Every form of `KKTSystem` against dense linear algebra, through the one contract."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lsqn.kkt import choice
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.dense import DenseSystem
from lsqn.kkt.low_rank import LowRankSystem
from lsqn.kkt.system import KKTMatrix
from lsqn.linalg.communicator import SERIAL
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.metric import as_metric, scaled_inner_product
from lsqn.operators import LBFGS
from lsqn.operators._hessian import HessianOperator
from lsqn.subproblems._truncated_cg import IndefiniteError
from tests.reference import assert_acts_as, assert_close

N, M, SLACK_ROWS, SLACK_ENTRIES = 14, 5, np.array([1, 3, 3]), np.array([-1.0, -1.0, 0.5])
NONE = np.zeros(0, np.intp)
METRICS = {
    "none": EUCLIDEAN,
    "diagonal": scaled_inner_product(np.linspace(0.5, 2, N), SERIAL),
    "coupled": InnerProduct(*as_metric(np.eye(N) + 0.4 * (np.eye(N, k=1) + np.eye(N, k=-1)), N)),
}

# The form and its base, and the W, metric, J and option `kkt` that lead to it.
FORMS = [
    ("Augmented", "matrix", "none", sparse.csr_array, "ldl"),
    ("Augmented", "matrix", "diagonal", np.array, "auto"),
    ("Normal", "matrix", "none", sparse.csr_array, "cg"),
    ("Normal", "products", "diagonal", np.array, "auto"),
    ("Normal", "pairs", "none", aslinearoperator, "auto"),
    ("Preconditioned", "products", "coupled", sparse.csr_array, "auto"),
    ("Dense", "pairs", "diagonal", sparse.csr_array, "auto"),
    ("LowRank Normal", "pairs", "diagonal", np.array, "auto"),
    ("LowRank Preconditioned", "pairs", "diagonal", sparse.csr_array, "auto"),
    ("LowRank Preconditioned", "pairs", "coupled", sparse.csr_array, "auto"),
]


class Given(HessianOperator):
    """A matrix, which is M times B if there is a B."""

    def __init__(self, matrix, inner=EUCLIDEAN, B=None, has_terms=True):
        super().__init__(matrix.shape[0], matrix.dot)
        self.matrix, self.inner, self.B = matrix, inner, B
        self.terms = [matrix] if has_terms else None

    @property
    def compact(self):
        return self.B if self.inner.coupled_matrix is None else None

    def multiple_of_metric(self):
        return 2.0 if self.B is None else self.B.gamma

    def diagonal(self):
        return self.multiple_of_metric() * dense_metric(self.inner).diagonal()

    def riesz(self):
        return self.B


def dense_metric(inner):
    return np.array([*map(inner.dual, np.eye(N))])


def blocks(hessian, metric, form, sign=1.0):
    """A `KKTMatrix`, and its J as an array."""
    rng, inner = np.random.default_rng(0), METRICS[metric]
    W, B = sign * (np.eye(N) + np.cov(rng.standard_normal((N, 2 * N)))), None
    if hessian == "pairs":
        B = LBFGS.under(inner, N, 3)
        for s in rng.standard_normal((4, N)):
            B.update(s, inner.riesz(W @ s))
        W = dense_metric(inner) @ np.array([B @ unit for unit in np.eye(N)]).T
    J, sigma = rng.standard_normal((M, N)), np.geomspace(1e-2, 1e2, N + 3)
    W = Given(W, inner, B, hessian == "matrix")
    return KKTMatrix(W, form(J), sigma, lambda: np.ones(N + M), inner, SLACK_ROWS, SLACK_ENTRIES), J


def dense_inverse(K, W, J, fixed):
    H, E = np.diag(K.sigma), np.eye(M)[:, SLACK_ROWS] * SLACK_ENTRIES
    H[:N, :N] += W
    whole = np.block([[H, np.c_[J, E].T], [J, E, np.zeros((M, M))]])
    free = np.ix_(*[np.delete(np.arange(len(whole)), fixed)] * 2)
    inverse = np.zeros(whole.shape)
    inverse[free] = np.linalg.inv(whole[free])
    return inverse


@pytest.mark.parametrize("fixed", [NONE, np.array([2, 7])], ids=["free", "fixed"])
@pytest.mark.parametrize(("names", "hessian", "metric", "form", "kind"), FORMS)
def test_each_form_keeps_the_contract(names, hessian, metric, form, kind, fixed, monkeypatch):
    monkeypatch.setattr(choice, "DENSE_MAX_SIZE", 64 * (names == "Dense"))
    K, J = blocks(hessian, metric, form)
    system = KKTChoice(kind, "auto", fixed).system(K)
    parts = [system, system._base] if " " in names else [system]
    assert [type(part).__name__ for part in parts] == [f"{name}System" for name in names.split()]

    exact, rng = dense_inverse(K, K.W.matrix, J, fixed), np.random.default_rng(1)
    g, c, U = rng.standard_normal(N + 3), rng.standard_normal(M), rng.standard_normal((4, N))
    assert_acts_as(system, exact, 1e-5)
    assert_close(np.concatenate(system.solve(g, c, 1e-10)), -exact @ np.r_[g, c], 1e-5)
    assert (system.iterations > 0) == (names in ("Normal", "Preconditioned"))

    d = system.correction(2 * c)
    assert_close(J @ d[:N] + np.bincount(SLACK_ROWS, SLACK_ENTRIES * d[N:], M), -2 * c, 1e-7)

    near = dense_inverse(K, K.W.multiple_of_metric() * dense_metric(K.inner), J, fixed)
    assert_close(np.concatenate(system.approximate(g, c)), -near @ np.r_[g, c], 1e-7)
    if hasattr(parts[-1], "gram") and form is not aslinearoperator:
        assert_close(parts[-1].gram(U, 3.0), 9 * U @ near[:N, :N] @ U.T, 1e-6)
    assert_close(np.concatenate(system.solve(g, 0 * c, 1e-10)), -exact @ np.r_[g, 0 * c], 1e-5)


@pytest.mark.parametrize(("names", "hessian", "metric", "form", "kind"), FORMS)
def test_each_form_takes_a_dual_regularization(names, hessian, metric, form, kind, monkeypatch):
    monkeypatch.setattr(choice, "DENSE_MAX_SIZE", 64 * (names == "Dense"))
    (K, J), delta = blocks(hessian, metric, form), np.geomspace(1e-3, 1, M)
    whole = np.linalg.inv(dense_inverse(K, K.W.matrix, J, NONE))
    whole[-M:, -M:] -= np.diag(delta)
    system = KKTChoice(kind, "auto", NONE).system(K._replace(dual_shift=delta))
    assert_acts_as(system, np.linalg.inv(whole), 1e-5)


@pytest.mark.parametrize(("names", "hessian", "metric", "form", "kind"), FORMS[:4] + FORMS[5:6])
def test_negative_curvature_is_reported(names, hessian, metric, form, kind):
    system = KKTChoice(kind, "auto", NONE).system(blocks(hessian, metric, form, sign=-1.0)[0])
    with pytest.raises(IndefiniteError):
        system.solve(np.ones(N + 3), np.zeros(M), 1e-10)


def test_the_dense_form_takes_rows_of_any_length_but_not_dependent_ones():
    K, J = blocks("pairs", "none", np.array)
    K, g = K._replace(sigma=K.sigma[:N], slack_rows=NONE, slack_entries=np.zeros(0)), np.ones(N)
    lengths, zero = np.geomspace(1e-8, 1e8, M), np.zeros(M)
    d, v = DenseSystem(K._replace(J=lengths[:, None] * J), NONE).solve(g, zero, 1e-10)
    assert_close(np.r_[K.times(d) + (lengths * v) @ J, J @ d], np.r_[-g, zero], 1e-12)
    J[0] = J[1] + 1e-4 * J[2] ** 2
    assert type(KKTChoice("auto", "auto", NONE).system(K._replace(J=J))) is LowRankSystem


def test_much_fill_is_left_to_conjugate_gradients_until_they_take_longer(extras):
    def unconstrained(W):
        return KKTMatrix(Given(W), sparse.csr_array((0, n)), np.zeros(n), lambda: np.ones(n))

    n = 3000
    band = sparse.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    assert KKTChoice("auto", "auto", NONE).direct_system(unconstrained(band), 100) is not None
    K = unconstrained(sparse.random_array((n, n), density=4 / n, format="csr", random_state=0))
    chooser = KKTChoice("auto", "auto", NONE)
    direct = [chooser.direct_system(K, k) is not None for k in (100, 10**6, 1)]
    assert direct == [False, True, True]
