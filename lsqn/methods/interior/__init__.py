"""The primal-dual interior method. One iteration is `PrimalDual.step`, in primal_dual.py."""
