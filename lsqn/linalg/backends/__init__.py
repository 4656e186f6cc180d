"""The back ends of a projector, which solve with AAᵀ. `linalg.selection` chooses among them."""
