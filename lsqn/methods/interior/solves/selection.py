"""Which solver of the primal-dual equations suits a point."""

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import Array
from lsqn.linalg.kkt.choice import KKTChoice
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.solves import kkt_dense, kkt_lbfgs
from lsqn.methods.interior.solves.kkt_cg import ProjectedSolve
from lsqn.methods.interior.solves.kkt_ldl import DirectSolve
from lsqn.methods.interior.solves.kkt_metric import MetricSolve
from lsqn.methods.interior.solves.protocol import KKTSolve
from lsqn.operators import LBFGS

# The solves of one step are taken to need at least this many iterations of conjugate gradients.
EXPECTED_ITERATIONS = 300


def solve_for(
    problem: BarrierProblem,
    point: BarrierIterate,
    z: Array,
    W: HessianOperator,
    choice: KKTChoice,
    taken: int,
) -> KKTSolve:
    """`taken` counts the iterations of conjugate gradients in the last step."""
    given, J, iterations = (problem, point, z, W), point.J, max(taken, EXPECTED_ITERATIONS)
    if kkt_dense.suits(problem, point, W):
        return kkt_dense.DenseSolve(*given)
    if W.terms is not None:
        if inverse := choice.inverse_for(W.terms, J, iterations):
            return DirectSolve(*given, inverse)
    elif (M := problem.problem.inner.coupled_matrix) is not None:
        if inverse := choice.inverse_for([M], J, iterations):
            kind = kkt_lbfgs.LowRankSolve if isinstance(W.riesz(), LBFGS) else MetricSolve
            return kind(*given, inverse, M)
    elif kkt_lbfgs.suits(W, J) and (inverse := choice.inverse_for([], J, iterations)):
        return kkt_lbfgs.LowRankSolve(*given, inverse)
    return ProjectedSolve(*given)
