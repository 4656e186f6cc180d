"""The innermost loops: on long vectors, sparse matrices and small dense ones."""
