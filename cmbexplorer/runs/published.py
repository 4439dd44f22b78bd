"""The figures that Pham, Soodhalter and Wilson publish: whole Planck skies, by HEALPix level."""

MACHINE = "the paper's cluster (2 nodes of 12 cores at 2.66 GHz)"


def _by_level(*values: float) -> dict[int, float]:
    return dict(enumerate(values, start=1))


SECONDS = {
    "lanczos-sylvester": _by_level(
        0.003, 0.004, 0.012, 0.021, 0.023, 0.159, 0.377, 1.566, 8.042, 70.930
    ),
    "sparse-dense": _by_level(0.001, 0.006, 0.035, 0.3, 0.755, 4.35, 37.312, 301.698, 6948.4228),
}
RESIDUALS = {
    "lanczos-sylvester": _by_level(
        1.72e-6, 4.21e-6, 7.02e-6, 4.86e-6, 8.62e-6, 1.08e-6, 1.35e-6, 1.58e-6, 1.74e-6, 4.23e-6
    ),
    "sparse-dense": _by_level(
        2.23e-10, 3.28e-10, 4.73e-10, 6.19e-10, 5.85e-9, 2.19e-10, 2.6e-9, 1.93e-9, 1.21e-9
    ),
}
# The text gives this one value. The rest of the paper's memory figures are plots.
MEMORY_GB = {"lanczos-sylvester": {10: 47.0}}
