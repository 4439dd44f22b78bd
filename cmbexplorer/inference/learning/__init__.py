"""The evidence, and the fit of the paper's model that maximises it."""
