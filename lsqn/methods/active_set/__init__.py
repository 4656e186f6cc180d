"""The active-set trust-region method, for bounds and a few linear constraints."""
