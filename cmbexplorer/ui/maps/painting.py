"""Turn sheets into what the browser draws: one byte for each pixel on screen, and the labels."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cmbexplorer.sphere import healpix, projection
from cmbexplorer.sphere.projection import Window
from cmbexplorer.ui.maps import colours
from cmbexplorer.ui.maps.colours import Scale
from cmbexplorer.ui.maps.layers import Sheet

SURVEYED = 50_000  # about how many pixels of a map decide its colour range and its rms
HATCH_SPACING = 7  # picture pixels

Scales = dict[tuple[str, str], Scale]  # by sheet key and stretch


def paint(
    sheets: list[Sheet],
    window: Window,
    *,
    stretch: str = "asinh",
    locked: Mapping[tuple[str, str], Scale] | None = None,
    graticule: bool = False,
    outlines: bool = False,
) -> tuple[dict[str, Any], Scales]:
    """Return the picture of some sheets of one level, and the colour scales that it uses.

    The work grows with the window, and not with the level.
    """
    index = projection.pixel_index(window, sheets[0].faces.shape[-1])
    marks = {colours.OFF_SKY: index < 0}
    if graticule:
        marks[colours.GRATICULE] = projection.graticule(window)
    if outlines:
        marks[colours.OUTLINE] = projection.face_outlines(window)
    pixels = sheets[0].faces.size
    survey = np.arange(0, pixels, pixels // SURVEYED | 1)  # an odd step favours no column

    maps, scales = [], {}
    for sheet in sheets:
        key = sheet.key, stretch if sheet.stretched else "linear"
        ranged = sheet if sheet.ranged_by is None else replace(sheet, faces=sheet.ranged_by)
        scale = (locked or {}).get(key) or colours.fit_scale(
            ranged.at(survey), sheet.palette, key[1]
        )
        scales[key] = scale
        shades = scale.shades(sheet.at(index))
        if sheet.used is not None and not sheet.blank:
            shades[_hatching(sheet.used, index)] = colours.HATCH
        for mark, where in marks.items():
            shades[where] = mark
        factor, unit = _unit(sheet, max(-scale.low, scale.high))
        maps.append(
            {
                "title": sheet.title,
                "remark": _remark(sheet, survey),
                "unit": unit,
                "ticks": [[at, _figure(value * factor)] for at, value in scale.ticks()],
                "palette": colours.palette_bytes(sheet.palette),
                "shades": shades.tobytes(),
            }
        )
    labels = _graticule_labels(window) if graticule else []
    return {"window": asdict(window), "maps": maps, "labels": labels}, scales


def read_out(sheets: list[Sheet], longitude: float, latitude: float) -> list[str]:
    """Return each sheet's exact value in one direction, as text."""
    index = healpix.face_index(
        sheets[0].faces.shape[-1], np.array([longitude]), np.array([latitude])
    )
    texts = []
    for sheet in sheets:
        value = float(sheet.at(index)[0])
        text = "no data" if np.isnan(value) else _quantity(sheet, value, 4)
        is_masked = sheet.used is not None and not sheet.used.take(index)[0]
        texts.append(f"{text}, masked" if is_masked else text)
    return texts


def _hatching(used: np.ndarray, index: np.ndarray) -> np.ndarray:
    masked = used.take(index) == 0
    rows, columns = (np.arange(side) % HATCH_SPACING for side in index.shape)
    stripes = masked & (rows[::-1, None] == columns)
    return stripes | projection.borders(np.where(index < 0, -1, masked))


def _remark(sheet: Sheet, survey: np.ndarray) -> str:
    if sheet.truth is None and sheet.minus is None:
        return sheet.remark
    errors = (sheet if sheet.truth is None else replace(sheet, minus=sheet.truth)).at(survey)
    counted = np.isfinite(errors) & (sheet.used is None or sheet.used.take(survey) > 0)
    errors = errors[counted]
    if not errors.size:
        return ""
    relation = "" if len(survey) == sheet.faces.size else "≈ "
    size = _quantity(sheet, float(np.sqrt(np.mean(errors**2))), 2)
    return f"{'' if sheet.used is None else 'unmasked '}rms error {relation}{size}"


def _unit(sheet: Sheet, size: float) -> tuple[float, str]:
    """Return what to multiply a sheet's values of about this size by, and the unit that gives."""
    if sheet.unit is None:
        return 1.0, ""
    factor, name = (1e3, "µK") if size < 5 else (1.0, "mK") if size < 5e3 else (1e-3, "K")
    return factor, name + sheet.unit


def _quantity(sheet: Sheet, value: float, digits: int) -> str:
    factor, unit = _unit(sheet, abs(value))
    return f"{_figure(value * factor, digits)} {unit.partition('_')[0]}".strip()


def _figure(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}') + 0.0:g}".replace("-", "−")


def _graticule_labels(window: Window) -> list[list[Any]]:
    middle = 30 * round(window.globe[0] / 30) if window.globe else 0
    places = [(lon, 0, f"{lon}°") for lon in range(0, 360, 60) if window.globe or lon != 180]
    places += [(middle, b, f"{b:+}°".replace("-", "−")) for b in (-60, -30, 30, 60)]
    longitudes, latitudes, texts = zip(*places, strict=True)
    xs, ys = projection.to_plane(longitudes, latitudes, globe=window.globe)
    labels = zip(xs.tolist(), ys.tolist(), texts, strict=True)
    return [list(label) for label in labels if np.isfinite(label[0])]
