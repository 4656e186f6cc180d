"""One algorithm a file. Internal: call `lsqn.minimize`."""

__all__: list[str] = []
