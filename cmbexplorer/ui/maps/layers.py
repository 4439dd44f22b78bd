"""Which maps each layer shows, and the work that the slow layers need first."""

from dataclasses import dataclass, replace

import numpy as np

from cmbexplorer.inference.diagnostics import misfit
from cmbexplorer.inference.posterior import uncertainty
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import Monitor
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import REFERENCE_FREQUENCY, SOURCES

SLOW = ("std", "sample", "chi2", "residuals")
_SUFFIXES = {"truth": " truth", "error": " error", "std": " std. dev.", "sample": " sample"}


@dataclass(frozen=True)
class Sheet:
    """One map on the page.

    Attributes
    ----------
    key
        Sheets with one key share a locked colour range.
    unit
        What follows "µK" or "mK"; None for a pure number. Temperatures are held in mK.
    faces, minus
        The map is `faces` − `minus`, which is worked out only at the pixels that are drawn.
    stretched
        Whether the chosen stretch applies. Otherwise colour is linear.
    used
        Positive where there are data. Other pixels are hatched, or left blank if `blank`.
    truth
        What to state the rms error against.
    ranged_by
        Faces to take the colour range from, in place of `faces`.
    remark
        What stands beside the title, if no error does.
    """

    title: str
    key: str
    unit: str | None
    palette: str
    faces: np.ndarray
    minus: np.ndarray | None = None
    stretched: bool = False
    used: np.ndarray | None = None
    blank: bool = False
    truth: np.ndarray | None = None
    ranged_by: np.ndarray | None = None
    remark: str = ""

    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the map at indices into its flattened faces."""
        values = self.faces.take(index)
        if self.minus is not None:
            values = values - self.minus.take(index)
        if self.blank and self.used is not None:
            values = np.where(self.used.take(index) > 0, values, np.nan)
        return values


def obstacle(layer: str, result: Result) -> str | None:
    """Return why a result cannot show a layer, or None if it can."""
    if layer == "distrust":
        return "Only the adaptive model distrusts pixels"
    if layer in ("truth", "error"):
        truth = result.obs.truth if result.obs else None
        if truth is None or not set(result.model.sources) <= set(truth):
            return "Only a simulated sky has a known truth"
    elif result.obs is None and layer != "estimate" and not (layer == "std" and result.has_std):
        return "This result came without its observation"
    return None


def stokes_of(layer: str, result: Result) -> str:
    """Return the letters of what a layer can show: temperature, and views of the polarisation."""
    stokes = getattr(result, "stokes", "I")
    return stokes + ("PEB" if "Q" in stokes and layer != "std" else "")


def memory_needed(layer: str, result: Result) -> float:
    """Return the bytes that `compute` may add to the process."""
    if result.obs is None or (layer == "std" and result.has_std):
        return 0
    if layer in ("std", "sample"):
        return uncertainty.workspace(result.obs, result.model)
    return result.obs.faces.nbytes


def compute(layer: str, result: Result, seed: int, monitor: Monitor) -> np.ndarray:
    """Return the faces of one of the `SLOW` layers."""
    if layer == "std":
        return result.estimate_std(monitor=monitor).faces
    if layer == "sample":
        return result.sample(seed, monitor=monitor).faces
    measure = misfit.chi_square if layer == "chi2" else misfit.channel_residuals
    return measure(_observed(result), result.model, result.faces, monitor=monitor)


def sheets_of(layer: str, result: Result, computed: np.ndarray | None = None) -> list[Sheet]:
    """Return a layer's maps. `computed` is from `compute`, or an iterate in the result's place."""
    faces = result.faces if computed is None else computed
    if layer == "chi2":
        obs = _observed(result)
        title = f"χ², summed over {len(obs.frequencies)} channels"
        return [Sheet(title, layer, None, "viridis", faces, used=obs.used, blank=True)]
    if layer in ("channels", "residuals"):
        obs = _observed(result)
        return _channels(layer, obs, obs.faces if computed is None else computed)

    sheets = []
    known = result.obs.truth if result.obs and not obstacle("truth", result) else None
    for row, sheet in enumerate(source_sheets(result.model.sources, faces)):
        truth = known.faces[list(known).index(sheet.key)] if known else None
        title = sheet.title + _SUFFIXES.get(layer, "")
        sheet = replace(sheet, title=title, used=result.used, ranged_by=result.faces[row])
        if layer == "truth" and truth is not None:
            sheet = replace(sheet, faces=truth, used=None, ranged_by=None)
        elif layer == "error":
            sheet = replace(sheet, key=title, palette="difference", minus=truth, stretched=False)
        elif layer == "std":
            sheet = replace(sheet, key=title, palette="viridis", stretched=False, ranged_by=None)
            error = list(result.std_error.values())[row]
            sheet = replace(sheet, remark=f"sampled, to {error:.1%}" if error else "exact")
        else:
            sheet = replace(sheet, truth=truth)
        sheets.append(sheet)
    return sheets


def source_sheets(sources: tuple[str, ...], faces: np.ndarray) -> list[Sheet]:
    """Return (sources, 12, n, n) faces as sheets that know of no truth and no mask."""
    antenna = f"_RJ at {REFERENCE_FREQUENCY:g} GHz"
    return [
        Sheet(SOURCES[name].label, name, "_CMB", "diverging", source)
        if name == "cmb"
        else Sheet(SOURCES[name].label, name, antenna, "inferno", source, stretched=True)
        for name, source in zip(sources, faces, strict=True)
    ]


def _channels(layer: str, obs: Observation, faces: np.ndarray) -> list[Sheet]:
    is_data = layer == "channels"
    sheets = []
    for row, frequency in enumerate(obs.frequencies):
        title = f"{frequency:.4g} GHz" + ("" if is_data else " residual")
        palette = "diverging" if is_data else "difference"
        used = None if obs.weights is None else obs.weights[row % len(obs.weights)]
        sheet = Sheet(title, f"{row} {title}", "_CMB", palette, faces[row])
        sheets.append(replace(sheet, stretched=is_data, used=used, blank=True))
    return sheets


def _observed(result: Result) -> Observation:
    assert result.obs is not None, "ruled out by `obstacle`"
    return result.obs
