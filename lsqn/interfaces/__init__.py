"""Ways in from other libraries: `cyipopt`, `jax`, `casadi`, `pyomo`, `petsc` and `pyadjoint`.

Each is a module of its own, and only importing that module imports its library.
"""

__all__: list[str] = []
