"""The interface of the releases at commits e89f57f and 4cd9b81. Nothing here may be removed."""

SIGNATURES = [
    "lsqn.LinearEquality(A, b, *, solver='auto', state=None)",
    "lsqn.LinearEquality.A",
    "lsqn.LinearEquality.b",
    "lsqn.LinearEquality.basis",
    "lsqn.LinearEquality.projector",
    "lsqn.LinearEquality.solver",
    "lsqn.LinearEquality.state",
    "lsqn.check_derivatives(fun, x0, args=(), jac=None, hess=None, hessp=None, "
    "constraints=(), *, seed=0)",
    "lsqn.minimize(fun, x0, args=(), method=None, jac=None, hess=None, hessp=None, "
    "bounds=None, constraints=(), tol=None, callback=None, options=None)",
    "lsqn.plot_history(result, path=None)",
    "lsqn.scipy_method(fun, x0, args=(), jac=None, hess=None, hessp=None, bounds=None, "
    "constraints=(), callback=None, tol=None, method=None, **options)",
    "lsqn.operators.LBFGS(n, memory=5, gamma=1.0)",
    "lsqn.operators.LBFGS.count",
    "lsqn.operators.LBFGS.gamma",
    "lsqn.operators.LBFGS.inverse(shift=0.0)",
    "lsqn.operators.LBFGS.reset(gamma=1.0)",
    "lsqn.operators.LBFGS.shifted(shift)",
    "lsqn.operators.LBFGS.update(s, y)",
    "lsqn.operators.KKTInverse(B, projector=None, shift=0.0, *, projected=False)",
    "lsqn.operators.KKTInverse.eigen()",
    "lsqn.operators.KKTInverse.shifted(shift)",
    "lsqn.operators.NullSpaceBasis(A, basic=None, solver='splu')",
    "lsqn.operators.NullSpaceBasis.condition",
    "lsqn.operators.NullSpaceProjector(A, solver='auto')",
    "lsqn.operators.NullSpaceProjector.minimum_norm(b)",
    "lsqn.operators.NullSpaceProjector.multipliers(g)",
    "lsqn.operators.NullSpaceProjector.solver",
    "lsqn.operators.SubspaceMatrix(n, memory=40, sigma=1.0, update='bfgs', theta=0.5)",
    "lsqn.operators.SubspaceMatrix.basis",
    "lsqn.operators.SubspaceMatrix.dimension",
    "lsqn.operators.SubspaceMatrix.extend(vectors)",
    "lsqn.operators.SubspaceMatrix.reduced",
    "lsqn.operators.SubspaceMatrix.reset(sigma=1.0)",
    "lsqn.operators.SubspaceMatrix.sigma",
    "lsqn.operators.SubspaceMatrix.update(s, y)",
    "lsqn.subproblems.CDTStep(step, predicted, norm, shift=0.0, iterations=0, weight=0.0, "
    "residual=0.0, factorizations=0)",
    "lsqn.subproblems.CDTStep.multipliers",
    "lsqn.subproblems.Step(step, predicted, norm, shift=0.0, iterations=0)",
    "lsqn.subproblems.cdt(B, g, J, c, radius, bound, method='zhang', *, tol=1e-10)",
    "lsqn.subproblems.dogleg(B, g, radius, *, newton=None)",
    "lsqn.subproblems.euclidean(V, g, radius)",
    "lsqn.subproblems.more_sorensen(B, g, radius, *, tol=1e-10)",
    "lsqn.subproblems.projected_cg(B, g, A, radius, *, preconditioner=None, tol=1e-08, "
    "maxiter=None)",
    "lsqn.subproblems.shape_changing(V, g, radius)",
    "lsqn.subproblems.steihaug(B, g, radius, *, scale=None, preconditioner=None, tol=1e-08, "
    "maxiter=None)",
    "lsqn.gallery.NonlinearProblem(name, fun, x0, constraints, hess=None, bounds=None)",
    "lsqn.gallery.NonlinearProblem.solve(*, exact=False, **arguments)",
    "lsqn.gallery.Problem(name, fun, x0, A, b, solution=None, state=None, metric=None)",
    "lsqn.gallery.Problem.solve(*, solver='auto', **arguments)",
    "lsqn.gallery.allocation(n=100000)",
    "lsqn.gallery.banded(n=1000000)",
    "lsqn.gallery.bratu(side=30, dimensions=3, strength=6.80812)",
    "lsqn.gallery.constrained_rosenbrock(A, b=None, name='constrained-rosenbrock')",
    "lsqn.gallery.dtoc3(periods=5000)",
    "lsqn.gallery.dtoc4(periods=5000)",
    "lsqn.gallery.dtoc5(periods=5000)",
    "lsqn.gallery.dtoc6(periods=1001)",
    "lsqn.gallery.experiment_1(n=1000, m=10, seed=0)",
    "lsqn.gallery.experiment_2(n=10000, m=10, rank=5, seed=0)",
    "lsqn.gallery.genhs28(n=300)",
    "lsqn.gallery.hager2(steps=5000)",
    "lsqn.gallery.linear_program(source)",
    "lsqn.gallery.netlib(name)",
    "lsqn.gallery.netlib_names()",
    "lsqn.gallery.network_flow(n=1000000)",
    "lsqn.gallery.orthregc(points=500)",
    "lsqn.gallery.orthregd(points=100)",
    "lsqn.gallery.poisson_control(cells=64, dimensions=2, alpha=0.0001)",
    "lsqn.gallery.read_matrix(path)",
    "lsqn.gallery.rosenbrock(n=10000)",
    "lsqn.cli.main(argv=None)",
    # These came with commit 4cd9b81.
    "lsqn.NonlinearEquality(fun, jac, *, state, solver='auto', hess=None, forward=None)",
    "lsqn.operators.LBFGS.admit(factor=1.0)",
    "lsqn.operators.LBFGS.admit_conjugate()",
    "lsqn.operators.LBFGS.advance(coefficients, s, g, gg, x)",
    "lsqn.operators.LBFGS.combine(coefficients, out=None)",
    "lsqn.operators.LBFGS.products(X)",
    "lsqn.operators.LBFGS.set_gradient(g)",
    "lsqn.operators.LBFGS.step(coefficients, x, s)",
    "lsqn.operators.KKTInverse.delta",
    "lsqn.operators.KKTInverse.spectrum()",
    "lsqn.operators.KKTInverse.weights(u)",
    "lsqn.operators.NullSpaceProjector(A, solver='auto', *, check=True)",
    "lsqn.operators.NullSpaceProjector.correct(x, residual)",
    "lsqn.operators.NullSpaceProjector.project(g, guess=None, tolerance=2.220446049250313e-16)",
    "lsqn.operators.NullSpaceProjector.restore(x, b, target=0.0)",
    "lsqn.operators.SubspaceMatrix.append(g, reproject=None)",
    "lsqn.operators.SubspaceMatrix.coordinates(X)",
    "lsqn.operators.SubspaceMatrix.expand(U)",
    "lsqn.operators.SubspaceMatrix.update_reduced(s, y)",
    "lsqn.gallery.heat_sink(cells=40)",
    "lsqn.gallery.journal_bearing(n=10000)",
    "lsqn.gallery.mbb_beam(cells=20)",
    "lsqn.gallery.nonnegative_least_squares(n=10000)",
    "lsqn.gallery.obstacle(n=10000)",
    "lsqn.gallery.power_flow(path)",
    "lsqn.gallery.torsion(n=10000)",
    "lsqn.interfaces.casadi.solve(problem, *, x0=None, p=None, lbx=None, ubx=None, lbg=None, "
    "ubg=None, lam_x0=None, lam_g0=None, warm_start=None, expand=None, method=None, tol=None, "
    "callback=None, options=None)",
    "lsqn.interfaces.cyipopt.INF",
    "lsqn.interfaces.cyipopt.CyIpoptEvaluationError",
    "lsqn.interfaces.cyipopt.Problem(n, m, problem_obj=None, lb=None, ub=None, cl=None, cu=None)",
    "lsqn.interfaces.cyipopt.Problem.addOption(keyword, val)",
    "lsqn.interfaces.cyipopt.Problem.add_option(keyword, val)",
    "lsqn.interfaces.cyipopt.Problem.close()",
    "lsqn.interfaces.cyipopt.Problem.get_current_iterate(scaled=False)",
    "lsqn.interfaces.cyipopt.Problem.get_current_violations(scaled=False)",
    "lsqn.interfaces.cyipopt.Problem.setProblemScaling(obj_scaling=1.0, x_scaling=None, "
    "g_scaling=None)",
    "lsqn.interfaces.cyipopt.Problem.set_problem_scaling(obj_scaling=1.0, x_scaling=None, "
    "g_scaling=None)",
    "lsqn.interfaces.cyipopt.Problem.solve(x, lagrange=(), zl=(), zu=())",
    "lsqn.interfaces.cyipopt.minimize_ipopt(fun, x0, args=(), kwargs=None, method=None, jac=None,"
    " hess=None, hessp=None, bounds=None, constraints=(), tol=None, callback=None, options=None)",
    "lsqn.interfaces.cyipopt.set_logging_level(level=None)",
    "lsqn.interfaces.jax.minimize(fun, x0, args=(), method=None, *, bounds=None, constraints=(), "
    "tol=None, callback=None, options=None)",
    "lsqn.interfaces.pyomo.Solver(options=None, **ignored)",
    "lsqn.interfaces.pyomo.Solver.available(exception_flag=True)",
    "lsqn.interfaces.pyomo.Solver.has_capability(name)",
    "lsqn.interfaces.pyomo.Solver.license_is_valid()",
    "lsqn.interfaces.pyomo.Solver.name",
    "lsqn.interfaces.pyomo.Solver.set_options(options)",
    "lsqn.interfaces.pyomo.Solver.solve(model, *, tee=False, options=None, options_string='', "
    "load_solutions=True, timelimit=None, warmstart=False, **others)",
    "lsqn.interfaces.pyomo.Solver.version()",
    "lsqn.interfaces.pyomo.Solver.warm_start_capable()",
    "lsqn.interfaces.pyomo.Solver.__enter__()",
]

STATUSES = (
    "SOLVED MAX_ITERATIONS MAX_EVALUATIONS MAX_TIME CALLBACK STALLED INFEASIBLE UNBOUNDED "
    "ILL_CONDITIONED INTERRUPTED"
)
MEASURES = "fun optimality constr_violation complementarity nit nfev njev"
ITERATE = (
    f"{MEASURES} x jac v nhev lagrangian_grad gtol grad niter constr constr_nfev constr_njev "
    "constr_nhev multipliers tr_radius execution_time constr_penalty barrier_parameter "
    "barrier_tolerance cg_niter cg_stop_cond"
)
RESULT = f"{ITERATE} success status message method history curvature setup hess_inv"
JSON = f"{MEASURES} success status message method problem n m solver seconds gtol"
CASADI_RESULT = f"{RESULT} f g lam_x lam_g lam_p value setup_time"
IPOPT_INFO = "x g obj_val mult_g mult_x_L mult_x_U status status_msg"
HISTORY = "nit nfev fun optimality constr_violation step_norm radius time"

COMMON_OPTIONS = {
    **{"gtol": 1e-7, "ctol": 1e-9, "maxiter": 99, "maxfun": 999, "maxtime": 99.0, "memory": 6},
    **{"initial_radius": 0.5, "disp": "bar", "metric": None, "comm": None, "warm_start": None},
    **{"preconditioner": None, "eps": 1e-7, "finite_diff_rel_step": 1e-7, "return_all": True},
}
COMMON_CHOICES = {"kkt": ["auto", "ldl", "cg"], "compiled": [None, False], "disp": [True, False]}
SCIPY_OPTIONS = {
    **{"maxfev": [999], "maxcor": [6], "initial_tr_radius": [0.5], "initial_trust_radius": [0.5]},
    **{"verbose": [0], "iprint": [0]},
}
SCIPY_METHODS = (
    "BFGS CG dogleg L-BFGS-B Newton-CG SLSQP TNC trust-constr trust-exact trust-krylov trust-ncg"
)
IPOPT_OPTIONS = {
    **{"tol": 1e-7, "constr_viol_tol": 1e-9, "dual_inf_tol": 1.0, "acceptable_tol": 1e-6},
    **{"max_iter": 99, "max_cpu_time": 99.0, "max_wall_time": 99.0, "print_level": 0, "sb": "yes"},
    **{"hessian_approximation": "limited-memory", "limited_memory_max_history": 6},
    **{"obj_scaling_factor": 2.0, "nlp_scaling_method": "none", "mu_strategy": "adaptive"},
    **{"nlp_lower_bound_inf": -1e19, "nlp_upper_bound_inf": 1e19, "warm_start_init_point": "no"},
}
OWN_OPTIONS = {
    "ltr-sc": {"pair_precision": ["double", "single"]},
    "ltr-l2": {"pair_precision": ["double", "single"]},
    "active-set": {},
    "interior": {},
    "byrd-omojokun": {
        "vertical": ["auto", "dogleg", "dogleg-cg", "steihaug"],
        "horizontal": ["auto", "projected-cg", "exact", "reduced", "reduced-unscaled"],
    },
    "subspace": {
        "subspace": [True, False],
        "update": ["bfgs", "sr1", "psb", "broyden"],
        "theta": [0.2],
        "lingering": [True, False],
        "reinitialization": ["r0", "r1", "r2", "r3", "r4", "r5", "r6"],
    },
    "powell-yuan": {
        "subspace": [True, False],
        "update": ["bfgs", "psb", "broyden"],
        "theta": [0.2],
        "cdt": ["zhang", "yuan"],
    },
}

FLAGS = (
    "--size --rhs --x0 --objective --limits --method --solver --gtol --tol --ctol --maxiter "
    "--maxfun --maxtime --memory --output -o --checkpoint --plot --json --verbose -v"
)
SOLVERS = "auto dense cholmod splu augmented amg lsqr"
PROBLEMS = "network-flow banded rosenbrock experiment-1 experiment-2"
EXTRAS = "cholmod amg mpi plot netlib ldl fast jax casadi pyomo all"
