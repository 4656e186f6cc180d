"""The outer iterations and what they share. Internal: call `lsqn.minimize`."""

__all__: list[str] = []
