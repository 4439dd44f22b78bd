"""Learn the model's parameters from the data, by maximising the evidence."""

import warnings
from collections.abc import Iterable

import numpy as np

from cmbexplorer import checks
from cmbexplorer.inference import modes, parameters
from cmbexplorer.inference.blas import one_blas_thread
from cmbexplorer.inference.climbing import Landscape, Peak, climb
from cmbexplorer.inference.evidence import Evidence
from cmbexplorer.inference.fit_result import Fit
from cmbexplorer.inference.separation import check_problem
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation

# Synchrotron and free-free can trade places, which makes a second peak near κs = −2.14. So the
# climb starts again from these, on the steep side of it.
RESTARTS = (
    {"kappa_s": -3.4, "kappa_d": 1.6, "dust_temperature": 19.0},
    {"kappa_s": -2.7, "kappa_d": 1.5, "dust_temperature": 19.0},
)
TIE_GAIN = 10.0  # three ties raise the log evidence this much by chance in 1 sky of 6000


@one_blas_thread()
def fit(
    obs: Observation,
    model: Model | None = None,
    free: str | Iterable[str] = ("phi", "kappa_s", "kappa_d"),
    galactic_cut: float = 0.0,
    *,
    monitor: Monitor = UNWATCHED,
) -> Fit:
    """Return the parameters that maximise the evidence, with their errors.

    When every φ and a spectral parameter are free, and the foregrounds prove to be correlated,
    the evidence allows for that, and ``fit.notes`` says so.

    Parameters
    ----------
    obs
        The sky.
    model
        Holds the fixed parameters, and a start for the free ones; by default ``Model()``.
    free
        Any of "phi" (one for each source), "kappa_s", "kappa_d", "dust_temperature" and "noise"
        (a factor on every sigma); or the φ of one source, as in "phi_cmb".
    galactic_cut
        Learn only from |b| of at least this many degrees. Separations still use the whole sky.
    monitor
        Hears of progress, and can cancel. Without one, ``fit.warnings`` are issued as warnings.
    """
    model = Model() if model is None else model
    check_problem(obs, model)
    names = parameters.expand(free, model)
    cut = checks.number("galactic_cut", galactic_cut, 0, 90)
    evidence = Evidence(modes.summarise(obs, model.geometry, cut, monitor), obs.frequencies, model)
    fitted = Fit(obs, evidence, names, _learn(evidence, names, monitor), cut)
    if monitor is UNWATCHED:
        for message in fitted.warnings:
            warnings.warn(message, stacklevel=2)
    return fitted


def _learn(evidence: Evidence, names: tuple[str, ...], monitor: Monitor) -> Peak:
    """Return the peak over `names`, and over the ties too if the data call for them.

    Foregrounds follow the same Galaxy. An evidence that took them for independent would bend their
    spectra until the separated maps were, which puts κs out by many times its error.
    """
    given = parameters.values_of(evidence.model)
    if not names:
        return Peak((), np.zeros(0), evidence({}), np.zeros((0, 0)), converged=True)
    if not set(names) & set(parameters.SPECTRAL):
        return _highest_peak(evidence, names, [given], monitor)
    starts = [given, *(given | restart for restart in RESTARTS)]
    ties = tuple(parameters.ties(evidence.model))
    if not ties or not set(parameters.phi_names(evidence.model)) <= set(names):
        return _highest_peak(evidence, names, starts, monitor)
    tied = _highest_peak(evidence, names + ties, starts, monitor)
    independent = _highest_peak(evidence, names, [tied.values], monitor.silent())
    return tied if tied.value > independent.value + TIE_GAIN else independent


def _highest_peak(
    evidence: Evidence, names: tuple[str, ...], starts: list[dict[str, float]], monitor: Monitor
) -> Peak:
    land = Landscape(evidence, names, monitor.check)
    peaks: list[Peak] = []
    for start in starts:
        monitor.stage("Maximising the evidence", len(peaks) / len(starts))
        peaks.append(climb(land, parameters.to_point({n: start.get(n, 0.0) for n in names})))
    # Of peaks that are equally high, the first has stayed nearest to the given model.
    highest = max(peak.value for peak in peaks)
    return next(peak for peak in peaks if peak.value >= highest - 0.01)
