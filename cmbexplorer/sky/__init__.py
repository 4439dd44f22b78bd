"""What is observed and assumed: observations, instruments, spectra, models and simulation."""
