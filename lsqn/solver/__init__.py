"""From a model to a result: the set-up, the choice of a method, and what follows a failure."""
