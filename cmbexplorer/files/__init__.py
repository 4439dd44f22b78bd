"""FITS and sky files in, results out, and downloads."""
