"""
Optimal power flow
==================

The cheapest way to run a power network, and the price of power at each of its buses.

Give the path of a MATPOWER case, such as one of PGLib-OPF. Without one, a small network is used.
"""

import sys
from pathlib import Path

import numpy as np

from lsqn import gallery

path = sys.argv[1] if len(sys.argv) > 1 else Path(sys.argv[0]).with_name("three_buses.m")
problem = gallery.power_flow(path)
result = problem.solve(exact=True)  # with sparse Hessians, so the KKT matrix is factored
assert result.success, result.message
print(f"{len(result.x)} variables: {result.fun:,.2f} an hour, after {result.nit} steps")

# The first constraints balance the real power of each bus, so their multipliers are its prices.
buses = np.count_nonzero(problem.x0)  # at the flat start, only their magnitudes are not zero
prices = result.v[0][:buses]  # power is in units of the case's baseMVA, which is usually 100 MW
print(f"A further unit of power costs from {prices.min():,.0f} to {prices.max():,.0f} an hour.")
