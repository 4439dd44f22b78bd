"""Standard deviations and samples."""
