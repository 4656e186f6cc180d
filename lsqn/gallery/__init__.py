"""Test problems, written once for the tests, the examples, the benchmarks and the command."""

from lsqn.gallery._bounded.entropy import raking, transport
from lsqn.gallery._bounded.linear_rows import allocation, linear_program
from lsqn.gallery._bounded.power_flow import power_flow
from lsqn.gallery._bounded.quadratics import (
    journal_bearing,
    nonnegative_least_squares,
    obstacle,
    torsion,
)
from lsqn.gallery._bounded.topology import heat_sink, mbb_beam
from lsqn.gallery._control import dtoc3, dtoc4, dtoc5, dtoc6, hager2
from lsqn.gallery._heat import heat_control
from lsqn.gallery._netlib import netlib, netlib_names
from lsqn.gallery._nonlinear_problem import NonlinearProblem
from lsqn.gallery._poisson import poisson_control
from lsqn.gallery._problem import Problem
from lsqn.gallery._quadratics import experiment_1, experiment_2
from lsqn.gallery._regression import orthregc, orthregd
from lsqn.gallery._rosenbrock import banded, constrained_rosenbrock, network_flow, rosenbrock
from lsqn.gallery._systems import bratu, genhs28
from lsqn.io.readers import read_matrix

__all__ = [
    "NonlinearProblem",
    "Problem",
    "allocation",
    "banded",
    "bratu",
    "constrained_rosenbrock",
    "dtoc3",
    "dtoc4",
    "dtoc5",
    "dtoc6",
    "experiment_1",
    "experiment_2",
    "genhs28",
    "hager2",
    "heat_control",
    "heat_sink",
    "journal_bearing",
    "linear_program",
    "mbb_beam",
    "netlib",
    "netlib_names",
    "network_flow",
    "nonnegative_least_squares",
    "obstacle",
    "orthregc",
    "orthregd",
    "poisson_control",
    "power_flow",
    "raking",
    "read_matrix",
    "rosenbrock",
    "torsion",
    "transport",
]
