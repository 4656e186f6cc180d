"""
Many features and few samples
=============================

A logistic regression with far more features than samples, by the subspace method.

All gradients lie in the span of the samples, so a small basis holds all that there is to learn.
"""

import numpy as np
from scipy.special import expit

import lsqn

samples, features = 60, 20_000
rng = np.random.default_rng(0)
X = rng.standard_normal((samples, features)) * np.geomspace(0.03, 1, samples)[:, None]
labels = rng.choice([-1.0, 1.0], samples)


def loss(w):
    margins = labels * (X @ w)
    return np.logaddexp(0, -margins).sum() + 0.5 * w @ w, w - (labels * expit(-margins)) @ X


for update in ("bfgs", "sr1"):
    options = {"update": update}
    result = lsqn.minimize(loss, np.zeros(features), jac=True, method="subspace", options=options)
    print(f"{update:5} f = {result.fun:.8f} after {result.nfev} evaluations")
    assert result.success
