"""Solves with a KKT matrix. `system.py` has the contract, and `choice.py` chooses its form."""
