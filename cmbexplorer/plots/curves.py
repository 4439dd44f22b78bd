"""Residual curves and power spectra."""

from collections.abc import Mapping

import holoviews as hv
import numpy as np
from numpy.typing import ArrayLike

from cmbexplorer import checks
from cmbexplorer.plots import backend
from cmbexplorer.plots.colours import NEUTRAL, colour

ITERATION = hv.Dimension("iteration", label="Iteration")
RESIDUAL = hv.Dimension("residual", label="Relative residual")
MULTIPOLE = hv.Dimension("ell", label="Multipole ℓ")
POWER = hv.Dimension("power", label="ℓ(ℓ + 1) Cℓ / 2π", unit="µK²")


def residual_curves(curves: Mapping[str, ArrayLike], *, rtol: float | None = None) -> hv.Overlay:
    """Return a curve for each label against the iteration, from 0, and a line at `rtol`.

    The axis is logarithmic, so a residual of exactly zero leaves a gap.
    """
    arrays = _checked(curves)
    layers = [
        _curve(np.arange(len(values)), values, ITERATION, RESIDUAL, label, color=colour(index))
        for index, (label, values) in enumerate(arrays.items())
    ]
    if rtol is not None:
        ends = np.array([0, max(1, *(len(values) - 1 for values in arrays.values()))])
        level = np.full(2, checks.positive("rtol", rtol))
        layers.append(_guide(ends, level, ITERATION, RESIDUAL, "Tolerance"))
    return _overlay(layers, logx=False)


def power_spectra(
    ell: ArrayLike, spectra: Mapping[str, ArrayLike], *, theory: ArrayLike | None = None
) -> hv.Overlay:
    """Return a curve for each label of D_ℓ in µK² at the multipoles `ell`, beside ΛCDM's `theory`.

    The axes are logarithmic, so a band that came out negative leaves a gap.
    """
    ell = np.asarray(ell, float)
    layers = [
        _curve(ell, values, MULTIPOLE, POWER, label, color=colour(index))
        for index, (label, values) in enumerate(_checked(spectra).items())
    ]
    if theory is not None:
        layers.append(_guide(ell, np.asarray(theory, float), MULTIPOLE, POWER, "ΛCDM"))
    return _overlay(layers, logx=True)


def _checked(curves: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if not isinstance(curves, Mapping) or not curves:
        raise ValueError("Give at least one curve, as {label: values}.")
    arrays = {str(label): np.asarray(values, float) for label, values in curves.items()}
    for label, values in arrays.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(f"{label!r} must be a list of numbers, not of shape {values.shape}.")
    return arrays


def _curve(
    x: np.ndarray, y: np.ndarray, across: hv.Dimension, up: hv.Dimension, label: str, **style: str
) -> hv.Curve:
    if x.shape != y.shape:
        raise ValueError(
            f"{label!r} has {y.size} values: give one for each of the {x.size} points."
        )
    backend.load()
    curve = hv.Curve((x, np.where(y > 0, y, np.nan)), across, up, label=label)
    return curve.opts(backend="bokeh", line_width=2, tools=["hover"], **style)


def _guide(
    x: np.ndarray, y: np.ndarray, across: hv.Dimension, up: hv.Dimension, label: str
) -> hv.Curve:
    return _curve(x, y, across, up, label, color=NEUTRAL, line_dash="dashed")


def _overlay(layers: list[hv.Curve], *, logx: bool) -> hv.Overlay:
    # HoloViews misdraws a logarithmic axis that has no data, and forgets an overlay's options
    # when it is multiplied by another, so each curve carries them.
    drawn = any(np.isfinite(layer.dimension_values(1)).any() for layer in layers)
    look = {"logx": logx, "logy": drawn, "width": 640, "height": 340, "show_grid": True}
    overlay = hv.Overlay([layer.opts(backend="bokeh", **look) for layer in layers])
    return overlay.opts(backend="bokeh", legend_position="right")
