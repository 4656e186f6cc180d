"""
Topology optimization
=====================

The stiffest beam from half of the material, by SIMP with a density filter.

Each cell has a density between 0 and 1, and one linear constraint limits the volume.
"""

import numpy as np
from pictures import save_design

import lsqn
from lsqn import gallery

cells = 30
beam = gallery.mbb_beam(cells)  # its `fun` solves for the displacements, and returns f and ∇f
volume = beam.constraints
result = lsqn.minimize(beam.fun, beam.x0, jac=True, bounds=(0, 1), constraints=volume, tol=1e-2)

void, solid = np.mean(result.x == 0), np.mean(result.x == 1)
print(f"{result.method}: compliance {result.fun:.1f} after {result.nfev} evaluations")
print(f"{void:.0%} of the cells are exactly empty, and {solid:.0%} exactly full.")
assert result.success
assert void + solid > 0.9

half = result.x.reshape(3 * cells, cells)
save_design("topology.png", np.r_[half[::-1], half])
