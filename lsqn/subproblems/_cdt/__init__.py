"""The subproblem of Celis, Dennis and Tapia, and its two solvers."""
