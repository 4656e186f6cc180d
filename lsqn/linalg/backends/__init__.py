"""One way to solve with a matrix in each module. `linalg.selection` chooses among them."""
