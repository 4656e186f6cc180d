"""One module for each library that solves with a sparse matrix. `table.py` chooses among them."""
