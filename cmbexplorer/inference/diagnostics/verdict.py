"""Whether a model fits a sky: χ² per degree of freedom, on a sample of the pixels."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from cmbexplorer.inference.adaptive.local import local_model
from cmbexplorer.inference.diagnostics import causes
from cmbexplorer.inference.diagnostics.causes import Pixels, gather
from cmbexplorer.inference.problem import Problem, problems
from cmbexplorer.sky.adaptive import AdaptiveModel, AnyModel
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import PAPER_SOURCES
from cmbexplorer.solvers import spectral
from cmbexplorer.sphere import healpix

LIMIT = 2.0  # a fit is bad above this χ² per degree of freedom,
CHANCE = 1e-6  # unless so few are sampled that noise gets there more often than this
# No real sky follows the prior, so the misfit that it alone causes is a warning only from here.
PRIOR_LIMIT = 30.0
FIRST_LOOK, SUSPECT, CLOSER_LOOK = 512, 1.3, 6144  # pixels, the χ² that asks for more, and pixels

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Verdict:
    """χ² and its degrees of freedom, why the fit is bad if it is, and what else is worth saying."""

    chi_square: float
    freedom: float
    misfit: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def reduced_chi_square(self) -> float | None:
        """χ² per degree of freedom; None if there is none, or if a solve broke down."""
        usable = self.freedom > 0 and np.isfinite(self.chi_square)
        return self.chi_square / self.freedom if usable else None


def judge(obs: Observation, model: AnyModel, faces: np.ndarray, rtol: float | None) -> Verdict:
    """Judge the sources `faces`, which were solved to `rtol`; None if they did not converge."""
    verdicts: list[Verdict] = []
    notes: list[str] = []
    for problem in problems(obs, model):
        if isinstance(problem.model, AdaptiveModel):
            verdicts.append(_judge_adaptive(problem, problem.model))
        else:
            verdicts.append(_judge_paper(problem, faces, rtol))
        notes += verdicts[-1].notes
        if absent := [name for name in model.sources if name not in problem.model.sources]:
            notes.append(f"Taken as unpolarised, and so zero in Q and U: {', '.join(absent)}.")
    return Verdict(
        sum(verdict.chi_square for verdict in verdicts),
        sum(verdict.freedom for verdict in verdicts),
        " ".join(verdict.misfit for verdict in verdicts if verdict.misfit) or None,
        tuple(notes),
    )


def spectral_misfit(
    obs: Observation, model: AnyModel, galactic_cut: float, *, any_noise: bool
) -> str | None:
    """Return why no sources with the model's spectra fit the sky outside a cut, if that is so.

    With `any_noise`, residuals that look like noise pass whatever their size.
    """
    sentences, n = [], 2**obs.level
    for problem in problems(obs, model):
        used = problem.obs.used
        if galactic_cut:
            outside = np.abs(healpix.latitudes(n)) >= galactic_cut
            used = outside if used is None else used & outside
        left = _leftover(problem, pixels := _sample(n, used, CLOSER_LOOK))
        if left and not (any_noise and left.is_noise() and not left.channel_fault()):
            sentences.append(_sentence(problem, left.mean, _cause(problem, left, pixels)))
    return " ".join(sentences) or None


def _sample(n: int, used: np.ndarray | None, count: int) -> Pixels:
    """Return up to `count` of the `used` pixels, spread evenly over them."""
    if used is None:
        return _whole_sample(n, count)
    places = np.flatnonzero(used)
    return np.unravel_index(places[_spread(len(places), count)], used.shape)


@lru_cache(maxsize=32)
def _whole_sample(n: int, count: int) -> Pixels:
    return np.unravel_index(_spread(12 * n * n, count), (12, n, n))


def _spread(total: int, count: int) -> np.ndarray:
    """Return one index from each of `count` equal runs, placed so that they share no column."""
    each = np.arange(min(total, count))
    return ((each + each * _GOLDEN % 1) * max(total / count, 1)).astype(int)


def _limit(freedom: float) -> float:
    return max(LIMIT, chdtri(freedom, CHANCE) / freedom)


def _sentence(problem: Problem, reduced: float, cause: str) -> str:
    return (
        f"The model does not fit{problem.where}: χ² per degree of freedom is {reduced:.3g}, "
        f"where 1 is expected. {cause}"
    )


def _leftover(problem: Problem, pixels: Pixels) -> causes.Leftover | None:
    """Return what no sources can explain in these pixels, if that is more than noise."""
    left = causes.Leftover.of(problem.obs, problem.mixing, pixels)
    return left if left and left.mean > _limit(left.freedom) else None


def _cause(problem: Problem, left: causes.Leftover, pixels: Pixels) -> str:
    """Return why the paper's model leaves so much."""
    if isinstance(problem.model, Model):
        other = "paper" if problem.model.convention == "physical" else "physical"
        rival = replace(problem, model=replace(problem.model, convention=other))
        theirs = causes.Leftover.of(problem.obs, rival.mixing, pixels)
        if (
            theirs
            and theirs.mean < left.mean / 100
            and (other == "physical" or theirs.mean < LIMIT)
        ):
            return f"These maps follow the convention {other!r}: give the model that."
    return left.explain(adaptive=False)


def _judge_paper(problem: Problem, faces: np.ndarray, rtol: float | None) -> Verdict:
    field = problem.obs
    quick = field.weights is None  # any other solve takes far longer than a closer look
    for count in (FIRST_LOOK, CLOSER_LOOK) if quick else (CLOSER_LOOK,):
        pixels = _sample(2**field.level, field.used, count)
        chi_square, freedom, signal = _sums(problem, faces, pixels)
        if chi_square <= SUSPECT * freedom:
            break
    if not freedom or not (reduced := chi_square / freedom) > _limit(freedom):
        return Verdict(chi_square, freedom)
    if left := _leftover(problem, pixels):
        shown = left.mean if rtol is None else reduced
        return Verdict(
            chi_square, freedom, _sentence(problem, shown, _cause(problem, left, pixels))
        )
    if rtol is None or chi_square < (10 * rtol) ** 2 * signal:  # the solver's doing
        return Verdict(chi_square, freedom)
    cause = "The spectra fit, but the prior smooths away real structure. Lower φ, or learn it."
    if reduced > PRIOR_LIMIT:
        return Verdict(chi_square, freedom, _sentence(problem, reduced, cause))
    return Verdict(chi_square, freedom, notes=(f"χ² is somewhat high. {cause}",))


def _sums(problem: Problem, faces: np.ndarray, pixels: Pixels) -> tuple[float, float, float]:
    """Return χ² over some pixels, what the model expects of it, and the χ² of the data themselves.

    Only pixels with more channels than sources count. Each source takes one degree of freedom
    under a weak prior, and less under a strong one.
    """
    field, mixing = problem.obs, problem.mixing
    data = gather(field.faces, pixels).reshape(len(mixing), len(field.stokes), -1)
    sources = problem.take(gather(faces, pixels)).reshape(mixing.shape[1], -1)
    squares = (data - (mixing @ sources).reshape(data.shape)) ** 2
    whitened = np.sqrt(field.precision)[:, None] * mixing / np.sqrt(problem.model.phis)
    u, s, _ = np.linalg.svd(whitened, full_matrices=False)
    if field.weights is None:
        weights, counted = np.ones((len(mixing), 1)), np.array([len(mixing) > len(s)])
    else:
        weights = np.broadcast_to(gather(field.weights, pixels), squares[:, 0].shape)
        counted = (np.count_nonzero(weights, axis=0) > len(s)) & ~np.isnan(squares[0, 0])
        squares = np.where(counted, squares * weights[:, None], 0)  # NaN is a missing face
    taken = np.interp((u * s).T ** 2 @ weights, *_freedom_taken(min(2**field.level, 64)))
    freedom = ((weights > 0).sum(axis=0) - taken.sum(axis=0)) * counted
    if not freedom.any():
        return 0.0, 0.0, 0.0
    chi_square, signal = (
        float(field.precision @ each.sum(axis=(1, 2)))
        for each in (squares, data**2 * weights[:, None])
    )
    return chi_square, float(freedom.mean()) * data[0].size, signal


@lru_cache
def _freedom_taken(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return values of ρ, and for each the mean of ρ / (λ + ρ) over the modes of a face."""
    rho = np.geomspace(1e-6, 1e8, 141)
    return rho, (rho / (spectral.eigenvalues(n).reshape(-1, 1) + rho)).mean(axis=0)


def _judge_adaptive(problem: Problem, model: AdaptiveModel) -> Verdict:
    """The model's own χ² is not enough: learning can hide a wrong channel in a wide scatter."""
    field, local = problem.obs, local_model(problem.obs, model)
    chi_square, freedom = local.goodness(field)
    left, misfit = None, None
    if (mixing := _plain_mixing(field)) is not None:
        left = causes.Leftover.of(
            field, mixing, _sample(2**field.level, field.used, causes.SEARCHED)
        )
    if freedom > 0 and chi_square / freedom > _limit(freedom):
        cause = left.explain(adaptive=True) if left else causes.TOO_FEW
        misfit = _sentence(problem, chi_square / freedom, cause)
    elif left and (fault := left.gross_fault()) and fault.certain:
        misfit = f"The channels disagree, and the model fits only by distrusting them. {fault.text}"
    return Verdict(chi_square, freedom, misfit, local.notes)


def _plain_mixing(field: Observation) -> np.ndarray | None:
    """Return the usual spectra of the paper's sources, if that leaves a channel to spare."""
    usual = AdaptiveModel(PAPER_SOURCES).of_field(field.stokes)
    if len(field.frequencies) <= len(usual.sources):
        return None
    return Problem(field, usual, (slice(None), 0)).mixing
