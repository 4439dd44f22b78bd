"""What a separation returns.

Its methods import what they need when called: those modules build on the separation, and the plots
load HoloViews.
"""

import json
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmbexplorer import checks
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.sphere.healpix import NamedMaps, from_faces

if TYPE_CHECKING:
    import holoviews as hv

    from cmbexplorer.inference.diagnostics.power import Spectra
    from cmbexplorer.inference.posterior.uncertainty import Deviation

SAVE_SAMPLES_UP_TO_LEVEL = 8


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The separated sources, and how the solve went.

    Attributes
    ----------
    faces
        The posterior mean as (sources, 12, n, n), in mK_CMB. `maps` gives full-sky arrays.
    model, obs
        What was assumed and observed. `obs` is None in a result read from a file.
    nest
        Whether `maps` and `std` are NESTED, as the observation was.
    solver, rtol
        The solver that ran (never "auto"), and its tolerance.
    status
        "converged", "iteration limit" or "stalled".
    residuals
        The estimated relative error of the worst source in the worst system, from the first guess
        to the last iteration.
    paper_residuals
        The paper's ‖r‖ / ‖r₀‖ in the worst system, at the same iterations.
    times
        The seconds of solving that each of those iterations took to reach on the whole sky.
    profile
        Wall seconds by phase.
    missing_faces
        The faces that have too little data for a solution. Their maps are NaN.
    learned
        The record of the fit that gave the model, if the result came from one.
    """

    faces: np.ndarray
    model: Model
    obs: Observation | None
    nest: bool
    solver: str
    rtol: float
    status: str
    residuals: np.ndarray
    paper_residuals: np.ndarray
    times: np.ndarray
    profile: dict[str, float]
    missing_faces: tuple[int, ...] = ()
    learned: dict[str, Any] | None = None
    deviation: "Deviation | None" = field(default=None, init=False)  # what `std` is made from

    @cached_property
    def maps(self) -> NamedMaps:
        """Each source's posterior mean, by name."""
        return NamedMaps(self.model.sources, self.faces, nest=self.nest)

    @cached_property
    def used(self) -> np.ndarray | None:
        """Where any channel had data, (12, n, n); None if that is everywhere."""
        return self._observation("The mask").used

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """A record of the observation, as JSON would hold it. It names files without folders."""
        obs = self._observation("The record of inputs")
        record = {
            "name": obs.name,
            "origin": _without_folders(obs.origin),
            "fwhm": obs.fwhm,
            "channels": [_without_folders(asdict(channel)) for channel in obs.channels],
            "notes": obs.notes,
            "passed_over": obs.passed_over,
        }
        # A channel with no data has an infinite sigma, which JSON cannot hold.
        return json.loads(json.dumps(record, default=str), parse_constant=lambda _: None)

    @property
    def level(self) -> int:
        """The HEALPix level: nside is 2**level."""
        return self.faces.shape[-1].bit_length() - 1

    @property
    def converged(self) -> bool:
        """Whether every source met the tolerance."""
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        """The largest count of iterations over the independent systems."""
        return len(self.residuals) - 1

    @property
    def seconds(self) -> float:
        """The wall time of the solve."""
        return sum(self.profile.values())

    @property
    def warnings(self) -> list[str]:
        """What a user must know before trusting the maps."""
        messages = []
        if not self.converged:
            cure = "Raise maxiter" if self.status == "iteration limit" else "Raise rtol"
            messages.append(
                f"{self.solver} did not converge ({self.status}): after {self.iterations} "
                f"iterations the residual is {self.residuals[-1]:.1e}, above rtol = "
                f"{self.rtol:g}. These maps are not final. {cure}, or use solver 'auto'."
            )
        if self.missing_faces:
            messages.append(
                f"Faces {', '.join(map(str, self.missing_faces))} are wholly masked, or left with "
                "too few channels, so their maps are missing (NaN). Geometry 'sphere' fills them."
            )
        return messages

    @cached_property
    def std(self) -> NamedMaps:
        """Each source's posterior standard deviation given the model, computed on first use."""
        return NamedMaps(self.model.sources, self._deviation().faces, nest=self.nest)

    @property
    def std_error(self) -> dict[str, float]:
        """The relative rms error that sampling leaves in each source's `std`; 0 if it is exact."""
        return dict(zip(self.model.sources, self._deviation().errors.tolist(), strict=True))

    @property
    def has_std(self) -> bool:
        """Whether `std` has been computed, or read from a file."""
        return self.deviation is not None

    @property
    def std_is_quick(self) -> bool:
        """Whether `std` is there, or cheap enough to compute unasked."""
        from cmbexplorer.inference.posterior.uncertainty import is_spectral

        if self.has_std or self.obs is None:
            return self.has_std
        return self.level <= SAVE_SAMPLES_UP_TO_LEVEL or is_spectral(self.obs, self.model)

    def estimate_std(
        self, *, error: float | None = None, seed: int | None = None, monitor: Monitor = UNWATCHED
    ) -> NamedMaps:
        """Return `std`, under a monitor. Given an `error` or a `seed`, compute it anew.

        Parameters
        ----------
        error
            The relative rms error at which any sampling stops; 0.03 by default.
        seed
            Of the samples; 0 by default.
        """
        from cmbexplorer.inference.posterior import uncertainty

        if self.deviation is None or error is not None or seed is not None:
            if self.learned and self.learned["integrated"]:
                raise ValueError("This std is an average over parameters: use fit.integrate again.")
            self.deviation = uncertainty.standard_deviation(
                self._observation("Computing the standard deviation"),
                self.model,
                error=uncertainty.DEFAULT_ERROR if error is None else error,
                seed=0 if seed is None else seed,
                monitor=monitor,
            )
            vars(self).pop("std", None)
        return self.std

    def sample(self, seed: int = 0, *, monitor: Monitor = UNWATCHED) -> NamedMaps:
        """Return a draw from the posterior: a constrained realisation, which also fills a mask."""
        from cmbexplorer.inference.posterior.sampling import fluctuation

        faces = fluctuation(self._observation("A sample"), self.model, seed, monitor=monitor)
        faces += self.faces
        return NamedMaps(self.model.sources, faces, nest=self.nest)

    def chi_square(self) -> np.ndarray:
        """Return each pixel's sum over channels of residual² / variance; NaN without data."""
        from cmbexplorer.inference.diagnostics.misfit import chi_square

        faces = chi_square(self._observation("χ²"), self.model, self.faces)
        return from_faces(faces, nest=self.nest)

    def channel_residuals(self) -> np.ndarray:
        """Return the data less the sum of the sources: (channels, pixels), NaN without data."""
        from cmbexplorer.inference.diagnostics.misfit import channel_residuals

        faces = channel_residuals(self._observation("A residual map"), self.model, self.faces)
        return from_faces(faces, nest=self.nest)

    def power_spectra(
        self,
        source: str = "cmb",
        *,
        lmax: int | None = None,
        galactic_cut: float = 0.0,
        monitor: Monitor = UNWATCHED,
    ) -> "Spectra":
        """Return a source's band powers up to `lmax` (2 nside), corrected for the mask.

        `galactic_cut` also leaves out the pixels below that |b|, in degrees.
        """
        from cmbexplorer.inference.diagnostics.power import power_spectra

        return power_spectra(self, source, lmax=lmax, galactic_cut=galactic_cut, monitor=monitor)

    def ilc(
        self, *, channels: Iterable[int] | None = None, galactic_cut: float = 0.0
    ) -> np.ndarray:
        """Return the CMB of the same data by a pixel ILC, for comparison.

        Its weights are those of least variance at |b| ≥ `galactic_cut` degrees, for the `channels`
        with these indices (by default all).
        """
        from cmbexplorer.inference.diagnostics.baselines import ilc

        found = ilc(self._observation("An ILC"), channels=channels, galactic_cut=galactic_cut)
        return from_faces(found.faces, nest=self.nest)

    def least_squares(self) -> NamedMaps:
        """Return the sources of the same data and spectra with no prior, for comparison."""
        from cmbexplorer.inference.diagnostics.baselines import least_squares

        faces = least_squares(self._observation("Least squares"), self.model)
        return NamedMaps(self.model.sources, faces, nest=self.nest)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        std: bool | None = None,
        monitor: Monitor = UNWATCHED,
    ) -> Path:
        """Write a HEALPix FITS file, atomically, and return its path. `load_result` restores it.

        Parameters
        ----------
        overwrite
            Whether a file that is already there may be replaced.
        std
            Whether to include the standard deviations, computing them if need be. By default they
            are included, except that above level 8 they are not sampled unasked.
        """
        from cmbexplorer.inference import storage

        target = storage.check_target(path, overwrite=overwrite)
        if std is None and self.obs is not None and not self.has_std:
            std = self.std_is_quick
            if not std:
                warnings.warn(
                    "Saving without standard deviations, which can take long at this level. "
                    "Pass std=True to compute them, or std=False to leave them out quietly.",
                    stacklevel=2,
                )
        if std:
            self.estimate_std(monitor=monitor)
        storage.save(self, target, overwrite=overwrite, with_std=std is not False, monitor=monitor)
        return target

    def plot(self, source: str = "cmb", *, std: bool = False) -> "hv.Image":
        """Return a source's map, or that of its standard deviation, in Mollweide projection."""
        from cmbexplorer.plots.maps import sky_map

        row = self.model.sources.index(checks.choice("source", source, self.model.sources))
        title = SOURCES[source].label + (", standard deviation" if std else "") + self._caveat()
        faces = self.std.faces if std else self.faces
        return sky_map(faces[row], title=title, diverging=source == "cmb" and not std)

    def plot_convergence(self) -> "hv.Overlay":
        """Return both measures of the residual against the iteration."""
        from cmbexplorer.plots.curves import residual_curves

        curves = {"Worst source": self.residuals, "The paper's measure": self.paper_residuals}
        return residual_curves(curves, rtol=self.rtol)

    def plot_spectra(self, source: str = "cmb", *, galactic_cut: float = 0.0) -> "hv.Overlay":
        """Return the curves of `power_spectra`."""
        from cmbexplorer.plots.curves import power_spectra

        spectra = self.power_spectra(source, galactic_cut=galactic_cut)
        curves = {f"Estimate{self._caveat()}": spectra.estimate}
        if spectra.truth is not None and spectra.error is not None:
            curves |= {"Truth": spectra.truth, "Error": spectra.error}
        return power_spectra(spectra.ell, curves, theory=spectra.lcdm)

    def _caveat(self) -> str:
        return "" if self.converged else " (not converged)"

    def _deviation(self) -> "Deviation":
        if self.deviation is None:
            self.estimate_std()
        assert self.deviation is not None
        return self.deviation

    def _observation(self, purpose: str) -> Observation:
        if self.obs is None:
            raise ValueError(
                f"{purpose} needs the observation, which a saved result does not hold: "
                "separate the sky again, with this result's model."
            )
        return self.obs

    def _repr_html_(self) -> str:
        model = self.model
        phis = zip(model.sources, model.phis, strict=True)
        rows = [
            ("Level", f"{self.level} (nside {2**self.level})"),
            ("Solver", f"{self.solver}, {self.seconds:.3g} s"),
            ("Status", f"{self.status} after {self.iterations} iterations"),
            ("φ, mK⁻²", ", ".join(f"{name} {phi:.3g}" for name, phi in phis)),
            ("κs, κd", f"{model.kappa_s:.5g}, {model.kappa_d:.5g}"),
            ("Dust temperature", f"{model.dust_temperature:.5g} K"),
            ("Convention, geometry", f"{model.convention}, {model.geometry}"),
        ]
        return html_summary(f"Separation: {self.inputs['name']}", rows, self.warnings)

    def __repr__(self) -> str:
        return (
            f"<Result: level {self.level}, {self.solver}, {self.status} after "
            f"{self.iterations} iterations, {self.seconds:.3g} s>"
        )


def _without_folders(record: dict[str, Any]) -> dict[str, Any]:
    """Return a copy that tells nothing of this machine's folders, since a saved result travels."""
    copy = dict(record)
    for key in ("file", "sky_file"):
        if copy.get(key):
            copy[key] = Path(copy[key]).name
    if "files" in copy:
        copy["files"] = [Path(file).name for file in copy["files"]]
    if "toml" in copy:
        copy["toml"] = re.sub(r'(?m)^((?:file|mask) = ").*(?:/|\\\\)', r"\1", copy["toml"])
    return copy


def html_summary(title: str, rows: Iterable[Sequence[str]], remarks: Iterable[str]) -> str:
    """Return a titled table for a notebook. All of it stays text, which MathJax leaves alone."""
    cell = '<td style="text-align: left">{}</td>'.format
    table = "".join(f"<tr>{''.join(cell(escape(text)) for text in row)}</tr>" for row in rows)
    paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>'
        f"<table>{table}</table>{paragraphs}</div>"
    )
