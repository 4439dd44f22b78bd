"""The multigrid cycle for D² + H, on packed maps."""
