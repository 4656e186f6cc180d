"""The two ways to solve the primal-dual equations."""
