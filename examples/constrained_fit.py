"""
A fit with a constraint
=======================

Fit the shares of three decaying substances, which sum to one, and say how sure the fit is.
"""

import numpy as np
from pictures import save_fit
from scipy.optimize import LinearConstraint

import lsqn

t = np.linspace(0, 8, 60)
truth = np.array([0.5, 0.3, 0.2, 0.8])  # the three shares, and the unknown rate of the second


def model(p):
    return p[0] * np.exp(-4 * t) + p[1] * np.exp(-p[3] * t) + p[2] * np.exp(-0.1 * t)


data = model(truth) + np.random.default_rng(1).normal(0, 0.02, len(t))
whole = LinearConstraint([1, 1, 1, 0], 1, 1)
start = [0.3, 0.3, 0.4, 1.0]
fit = lsqn.least_squares(lambda p: model(p) - data, start, bounds=(0, np.inf), constraints=whole)

covariance = fit.covariance @ np.eye(4)
deviations = np.sqrt(np.diag(covariance))
for name, value, deviation in zip(
    ("Fast", "Middle", "Slow", "Rate"), fit.x, deviations, strict=True
):
    print(f"{name:7}{value:.3f} ± {deviation:.3f}")
errors = np.sqrt(np.abs(np.diag(fit.jac @ covariance @ fit.jac.T)))
shares = dict(zip(("Fast", "Middle", "Slow"), fit.x, strict=False))
save_fit("constrained_fit.png", t, data, model(fit.x), errors, shares, deviations[:3])

assert fit.success
assert (np.abs(fit.x - truth) < 3 * deviations).all()
assert abs(covariance[:3, :3].sum()) < 1e-12  # the sum of the shares is certain
