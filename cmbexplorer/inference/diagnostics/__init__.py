"""Judging a separation: χ², power spectra, and other methods to compare it with."""
