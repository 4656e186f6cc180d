"""The user's problem, checked, as every method sees it."""
