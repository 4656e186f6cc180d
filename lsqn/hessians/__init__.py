"""Models of the Hessian of the Lagrangian, behind one protocol."""
