"""A primal-dual interior method for bounds and inequalities. docs/inequalities.md describes it."""

__all__: list[str] = []
