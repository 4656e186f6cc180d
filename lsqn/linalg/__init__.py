"""Factorizations, inner products and small dense kernels. Internal: nothing here is public."""

__all__: list[str] = []
