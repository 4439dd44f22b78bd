"""A sky as its headers describe it, with the user's corrections, and the table that edits it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import param

from cmbexplorer import checks
from cmbexplorer.files import description, skyfile
from cmbexplorer.files.description import Description
from cmbexplorer.files.findings import Ask
from cmbexplorer.files.reading import Reading
from cmbexplorer.files.skyfile import Entry
from cmbexplorer.sky.preparation.presets import PRESETS
from cmbexplorer.sphere import healpix
from cmbexplorer.ui.hosting.component import Component
from cmbexplorer.ui.widgets import style

# The lines of a sky file that can be corrected: each one's heading, and what it means.
FIELDS = {
    "band": ("Band", "A preset for the frequency, the beam, the noise and the unit's conversion."),
    "frequency": ("GHz", "The band's centre."),
    "unit": ("Unit", "Such as K_CMB, mK_CMB, uK_RJ or MJy/sr."),
    "sigma": ("Noise σ", "Of one pixel, in the map's unit. If empty, from a column or the band."),
    "sigma_p": ("σ of Q, U", "Of one pixel. If empty, from the columns, or √2 times that of I."),
    "fwhm": ("Beam, ′", "Full width at half maximum, in arcminutes."),
    "column": ("Column", "The column that holds the map."),
    "q_column": ("Q", "The column that holds Stokes Q."),
    "u_column": ("U", "The column that holds Stokes U."),
    "polcconv": ("Convention", "IAU's U has the opposite sign to COSMO's, which is HEALPix's."),
    "ordering": ("Ordering", "How the file numbers its pixels."),
    "coordinates": ("Coordinates", "The file's system. Maps are turned to Galactic."),
    "hits": ("Hits", "The column that counts each pixel's observations."),
    "variance": ("Variance", "The column that holds each pixel's variance."),
}
POLARISED = ("sigma_p", "q_column", "u_column", "polcconv")


class ChannelTable(Component):
    """Shows `rows`. It sends {"drawn"} once, and {"row", "key", "value"} for each change."""

    fields = param.Dict(FIELDS)
    rows = param.List([], doc="From `Draft.rows`.")
    serial = param.Integer(0, doc="Goes up to draw the same rows again, over what was typed.")

    _esm = style.script("views/channels.js")
    _stylesheets = [style.asset("views/channels.css")]  # noqa: RUF012

    def __init__(self, on_message: Callable[[dict[str, Any]], None]) -> None:
        super().__init__(sizing_mode="stretch_width", margin=0)
        self._on_message = on_message

    def receive(self, message: dict[str, Any]) -> None:
        """Pass the message on."""
        self._on_message(message)


@dataclass
class Draft:
    """What was `found`, and what the user has changed or left out, by the entry that was found.

    The `spare` maps of a folder are listed unticked, until the user gives them a frequency.
    `shared` is as in `Loaded`.
    """

    found: Description
    shared: bool
    edits: dict[Entry, dict[str, Any]] = field(default_factory=dict)
    used: dict[Entry, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.found.stokes not in self.found.stokes_choices:
            self.choose_stokes(self.found.stokes_choices[0])

    @classmethod
    def of_path(cls, path: Path, root: Path | None = None) -> "Draft":
        """Read the headers of a sky file or a folder on the server."""
        return cls(description.describe(path, root=root), True)

    def choose_stokes(self, stokes: str) -> None:
        """Describe the loading of these Stokes parameters."""
        self.found = self.found.with_stokes(stokes)

    @property
    def sky(self) -> Description:
        """The description to load."""
        sky = self._corrected()
        taken = {one.file for one in self.found.spare if self._is_used(one)}
        passed_over = [pair for pair in self.found.passed_over if pair[0] not in taken]
        for index, found in reversed(list(enumerate(self._listed))):
            if not self._is_used(found):
                sky = sky.without(index)
                passed_over += [] if found in self.found.spare else [sky.passed_over[-1]]
        return replace(sky, passed_over=tuple(passed_over))

    def change(self, row: int, key: str, value: object) -> None:
        """Set a field from its text, where "" undoes that, or with key "used" take or leave a map.

        A bad value raises `ValueError`, and changes nothing.
        """
        found = self._listed[checks.integer("row", row, 0, len(self._listed) - 1)]
        if key == "used":
            self.used[found.entry] = bool(value)
            return
        edits = dict(self.edits.get(found.entry, {}))
        edits.pop(checks.choice("field", key, FIELDS), None)
        if text := str(value).strip():
            try:
                edits |= skyfile.checked_values({key: text})
            except ValueError as error:
                raise ValueError(f"{found.file}: {error}") from None
            self.used[found.entry] = self.used.get(found.entry, True)
        self.edits[found.entry] = edits

    def rows(self) -> list[dict[str, Any]]:
        """Return each channel's file, state and cells, as plain values."""
        return [
            {
                "file": reading.file,
                "nside": reading.nside,
                "used": self._is_used(found),
                "asks": [ask.key for ask in reading.asks],
                "problem": " ".join(map(_cure, reading.asks)) if self._is_used(found) else "",
                "cells": _cells(reading, self.edits.get(found.entry, {}), self.found.stokes),
            }
            for found, reading in zip(self._listed, self._corrected().channels, strict=True)
        ]

    @property
    def _listed(self) -> tuple[Reading, ...]:
        return *self.found.channels, *self.found.spare

    def _is_used(self, found: Reading) -> bool:
        return self.used.get(found.entry, found not in self.found.spare)

    def _corrected(self) -> Description:
        sky = replace(self.found, channels=self._listed)
        touched = [f for f in self._listed if self.edits.get(f.entry) or not self._is_used(f)]
        for index, found in enumerate(self._listed):
            # Reading again also clears the objection to a second map of one band.
            if any(other.frequency == found.frequency for other in touched):
                sky = sky.edit(index, **self.edits.get(found.entry, {}))
        return sky


def _cure(ask: Ask) -> str:
    """Return a problem, and the cell that cures it."""
    if ask.key not in FIELDS:
        return ask.advice()
    heading = FIELDS[ask.key][0]
    hint = f" ({ask.hint})" if ask.key in ("unit", "sigma") and ask.hint else ""
    other = ", or choose a Band" if ask.key in ("frequency", "sigma") else ""
    return f"{ask.cause.rstrip('.')}. Fill in “{heading}” just above{hint}{other}."


def _cells(reading: Reading, edits: dict[str, Any], stokes: str) -> dict[str, dict[str, Any]]:
    if reading.header is None:
        return {}
    columns = [column.name for column in reading.header.columns]
    choices = {
        "band": list(PRESETS),
        **dict.fromkeys(("column", "q_column", "u_column"), columns),
        "polcconv": list(skyfile.CONVENTIONS),
        "ordering": list(skyfile.ORDERINGS),
        "coordinates": list(healpix.COORDINATES),
    }
    values = {key: getattr(reading, key) for key in FIELDS if hasattr(reading, key)}
    if "Q" in stokes:
        read = [c.name for one in reading.fields if one.stokes == "QU" for c in one.columns]
        values |= {key: getattr(reading.entry, key) for key in POLARISED}
        values |= dict(zip(("q_column", "u_column"), read, strict=False))
    if len(columns) > 1 or {"hits", "variance"} & {ask.key for ask in reading.asks}:
        noise = reading.noise_model
        for key in ("hits", "variance"):
            is_read = noise and noise.column and noise.is_variance == (key == "variance")
            in_use = noise.column.name if is_read and noise and noise.column else "none"
            values[key], choices[key] = edits.get(key, in_use), ["none", *columns]
    cells = {
        key: {
            "text": f"{value:g}" if isinstance(value, float) else str(value or ""),
            "choices": choices.get(key),
            "edited": key in edits,
        }
        for key, value in values.items()
    }
    if reading.noise:
        source = "column" if reading.noise_model and reading.noise_model.column else "preset"
        cells["sigma"] |= {"hint": f"From {reading.noise}.", "placeholder": source}
    return cells
