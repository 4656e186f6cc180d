"""The direct solve with a sparse KKT matrix: its assembly, factorizations and refinement."""
