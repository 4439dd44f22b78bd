"""The linear system, and one module for each way to solve it. Arrays only."""
