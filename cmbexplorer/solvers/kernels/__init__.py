"""The compiled loops that the solvers are made of."""
