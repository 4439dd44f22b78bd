"""The Panel app: its state, and one module for each view. No numerics."""
