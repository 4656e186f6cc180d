"""
A model in CasADi
=================

Model-predictive control of an oscillator: one Opti, solved again for each new state.
"""

import casadi

from lsqn.interfaces.casadi import solve

steps, h = 50, 0.1
opti = casadi.Opti()
X, u, now = opti.variable(2, steps + 1), opti.variable(1, steps), opti.parameter(2)
y, z = X[0, :-1], X[1, :-1]
opti.subject_to(X[:, 1:] == X[:, :-1] + h * casadi.vertcat((1 - z**2) * y - z + u, y))
opti.subject_to(X[:, 0] == now)
opti.subject_to(opti.bounded(-1, u, 1))
opti.minimize(casadi.sumsqr(X) + casadi.sumsqr(u))

state, result = [0.0, 1.0], None
for period in range(30):
    opti.set_value(now, state)
    result = solve(opti, warm_start=result)  # the derivatives are built only once
    assert result.success
    state = result.value(X[:, 1])
    if period % 10 == 0:
        print(f"period {period}: control {result.value(u[0]):.3f} after {result.nit} steps")
assert abs(state).max() < 0.25
