"""
A heater with limits
====================

The plate of poisson_control.py, with a heater that cannot cool and has a limited power.
"""

import numpy as np
from pictures import save_fields
from poisson_control import control, plate

for level in (4, 5, 6):
    result, fields = control(mesh := plate(level), least=0.0, most=15.0)
    u = fields["control"]
    shares = f"off at {np.mean(u == 0):.0%} of the nodes, and full at {np.mean(u == 15):.0%}"
    print(f"{len(result.x):6} unknowns: {result.nit} iterations. The heater is {shares}.")
    assert 0 <= u.min() <= u.max() <= 15
save_fields("bounded_control.png", mesh.p, mesh.t, fields)
