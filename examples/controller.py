"""
Model predictive control
========================

Bring a pendulum upright by model predictive control, with one solve at each sample.
"""

import casadi
import numpy as np
from pictures import save_curves

from lsqn.interfaces.casadi import nlpsol

intervals, step, most_torque = 30, 0.1, 0.7


def move(state, torque):
    """One step of the symplectic Euler method. The angle is zero where the pendulum is upright."""
    speed = state[1] + step * (casadi.sin(state[0]) + torque)
    return casadi.vertcat(state[0] + step * speed, speed)


states, torques = casadi.SX.sym("x", 2, intervals + 1), casadi.SX.sym("u", intervals)
measured = casadi.SX.sym("p", 2)
gaps = [states[:, k + 1] - move(states[:, k], torques[k]) for k in range(intervals)]
problem = {
    "x": casadi.vertcat(torques, casadi.vec(states)),
    "p": measured,
    "f": casadi.sumsqr(states) + casadi.sumsqr(torques) + 10 * casadi.sumsqr(states[:, -1]),
    "g": casadi.vertcat(states[:, 0] - measured, *gaps),
}
solver = nlpsol("controller", "lsqn", problem)
limits = np.r_[np.full(intervals, most_torque), np.full(states.numel(), np.inf)]

state, start, log = np.array([0.9, -0.5]), {}, []
for _ in range(70):
    plan = solver(p=state, lbx=-limits, ubx=limits, lbg=0, ubg=0, **start)
    assert solver.stats()["success"]
    start = {"x0": plan["x"], "lam_x0": plan["lam_x"], "lam_g0": plan["lam_g"]}
    log.append([*state, float(plan["x"][0]), solver.stats()["iter_count"]])
    state = move(state, plan["x"][0]).full().ravel()

(angle, speed, torque, steps), t = np.transpose(log), step * np.arange(len(log))
print(f"The first solve takes {steps[0]:.0f} steps, and a later one {steps[1:].mean():.1f}.")
motion = {"Angle": angle, "Speed": speed, "Torque": torque}
panels = {"The closed loop": (t, motion), "Each solve": (t, {"Iterations": steps})}
save_curves("controller.png", "Time", panels)
assert np.abs(state).max() < 0.02
