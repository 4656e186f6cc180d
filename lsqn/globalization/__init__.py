"""Whether to accept a step, and how long the next may be."""
