"""The one loop that runs every method, with its termination test and its reports."""
