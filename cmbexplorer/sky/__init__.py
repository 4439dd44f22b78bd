"""What was observed: HEALPix layout, instruments, source spectra, simulation and map files."""
