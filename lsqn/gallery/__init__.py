"""Test problems, written once for the tests, the examples, the benchmarks and the command."""

from lsqn.gallery._matrix_files import read_matrix
from lsqn.gallery._netlib import netlib, netlib_names
from lsqn.gallery._problem import Problem
from lsqn.gallery._quadratics import experiment_1, experiment_2
from lsqn.gallery._rosenbrock import banded, constrained_rosenbrock, network_flow, rosenbrock

__all__ = [
    "Problem",
    "banded",
    "constrained_rosenbrock",
    "experiment_1",
    "experiment_2",
    "netlib",
    "netlib_names",
    "network_flow",
    "read_matrix",
    "rosenbrock",
]
