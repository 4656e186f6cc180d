"""A problem with a state block, as a smaller one in its free variables."""
