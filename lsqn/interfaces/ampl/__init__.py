"""AMPL's files, for the command. Nothing here is public."""

__all__: list[str] = []
