"""Everything that decides a run, as parameters that work with no browser."""

from dataclasses import dataclass, replace
from typing import Any

import param

from cmbexplorer import checks
from cmbexplorer.runs.recipes import Given, Loaded, Masked, Simulated
from cmbexplorer.sky.instruments import INSTRUMENTS
from cmbexplorer.sky.model import GEOMETRIES, Model
from cmbexplorer.sky.simulation import HITS, SKIES
from cmbexplorer.sky.spectra import CONVENTIONS, PAPER_SOURCES
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere.healpix import MAX_LEVEL

DATA = "data"  # the value of `Settings.sky` that stands for `Settings.data`
_DEFAULT = Model()


@dataclass(frozen=True)
class Data:
    """A sky that is not simulated here: its name for people, and the highest level that it has."""

    name: str
    recipe: Loaded | Given
    level: int


class Settings(param.Parameterized):
    """The controls of the explorer. Set one by assignment, or several at once with `update`.

    Each parameter's label and doc are what its control shows.
    """

    sky: Any = param.Selector(
        default="galactic",
        objects=[*SKIES, DATA],
        label="Sky",
        doc="What is observed: a simulation, whose true sources are known, or maps from files.",
    )
    data = param.ClassSelector(class_=Data, doc="The maps that sky='data' stands for.")
    level = param.Integer(
        7,
        bounds=(0, MAX_LEVEL),
        label="Level",
        doc="The HEALPix resolution: each level has four times the pixels of the one before.",
    )
    solver: Any = param.Selector(
        objects=["auto", *SOLVERS],
        label="Solver",
        doc="How the linear system is solved; auto picks the fastest method that applies.",
    )
    phi = param.Parameter(
        (1.0,) * len(PAPER_SOURCES),
        label="φ",
        doc="How smooth the prior expects this source to be, in mK⁻²: a larger φ removes noise, "
        "and then detail.",
    )
    kappa_s = param.Number(
        _DEFAULT.kappa_s,
        bounds=(-10, 10),
        softbounds=(-4, -2),
        label="κs synchrotron",
        doc="The synchrotron index that the solver assumes: a wrong one leaks into the other maps.",
    )
    kappa_d = param.Number(
        _DEFAULT.kappa_d,
        bounds=(-10, 10),
        softbounds=(1, 2),
        label="κd dust",
        doc="The dust index that the solver assumes: a wrong one leaks the Galaxy into the CMB.",
    )

    instrument: Any = param.Selector(
        objects=list(INSTRUMENTS),
        label="Instrument",
        doc="Whose frequency bands and noise are simulated.",
    )
    noise = param.Number(
        1.0,
        bounds=(0, 1e6),
        softbounds=(0.1, 100),
        label="Noise",
        doc="Multiplies the instrument's noise: the noisier the data, the more φ matters.",
    )
    hits: Any = param.Selector(
        objects=list(HITS),
        label="Hits",
        doc="How often each pixel is observed: evenly, or most at the ecliptic poles as in a scan.",
    )
    seed = param.Integer(
        0, bounds=(0, 2**53), label="Seed", doc="Picks another random sky, and other noise."
    )
    true_kappa_s = param.Number(
        _DEFAULT.kappa_s,
        bounds=(-10, 10),
        softbounds=(-4, -2),
        label="True κs",
        doc="The synchrotron index that makes the simulated sky, which the solver is not told.",
    )
    true_kappa_d = param.Number(
        _DEFAULT.kappa_d,
        bounds=(-10, 10),
        softbounds=(1, 2),
        label="True κd",
        doc="The dust index that makes the simulated sky, which the solver is not told.",
    )
    true_phi = param.Number(
        1e4,
        bounds=(1e-30, 1e30),
        softbounds=(1e-2, 1e8),
        label="True φ",
        doc="The φ with which the prior sky is drawn, in mK⁻².",
    )

    galactic_cut = param.Number(
        0.0,
        bounds=(0, 89),
        softbounds=(0, 45),
        label="Galactic cut",
        doc="Masks the pixels within this many degrees of the plane; the prior fills them in.",
    )
    geometry: Any = param.Selector(
        objects=list(GEOMETRIES),
        label="Geometry",
        doc="Smooth each of the 12 faces alone, as the paper does, or join them, with no seams.",
    )
    dust_temperature = param.Number(
        _DEFAULT.dust_temperature,
        bounds=(1, 1000),
        softbounds=(10, 30),
        label="Dust temperature",
        doc=f"The temperature that the solver assumes; simulated dust is at "
        f"{_DEFAULT.dust_temperature} K.",
    )
    convention: Any = param.Selector(
        objects=list(CONVENTIONS),
        label="Convention",
        doc="Convert to CMB temperature at 2.7255 K (physical), or at 18.1 K as the paper does.",
    )
    sources = param.Parameter(
        PAPER_SOURCES, label="Sources", doc="Which sources to separate: at most one a channel."
    )

    rtol = param.Number(
        1e-6,
        bounds=(1e-30, 0.999),
        softbounds=(1e-12, 1e-1),
        label="Tolerance",
        doc="An iterative solver stops once each source's estimated relative error is below this.",
    )
    maxiter = param.Integer(
        None,
        bounds=(0, 2**53),
        label="Iteration limit",
        doc="Stops an iterative solver early; empty leaves the solver's own limit.",
    )
    watch = param.Boolean(
        label="Watch the maps converge",
        doc="Draws the iterations as they come, and keeps them to step through afterwards.",
    )
    on_cluster = param.Boolean(
        label="Run on", doc="Solve on this process's threads, or on the cluster's workers."
    )

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = name == "name" or name.startswith("_")
        super().__setattr__(name, value if is_own else checked(name, value))

    def snapshot(self) -> dict[str, Any]:
        """Return every setting by name. `update` takes the same back."""
        return {name: getattr(self, name) for name in NAMES}

    def update(self, **values: Any) -> None:
        """Change several settings, which starts one run. A bad value changes none of them.

        `phi` is one value, one for each source in order, or some of them by name. `model` is a
        `Model`, and stands for all the settings that it holds.
        """
        if "model" in values:
            values = {**_of_model(values.pop("model")), **values}
        if isinstance(values.get("phi"), dict):
            values["phi"] = dict(zip(PAPER_SOURCES, self.phi, strict=True)) | values["phi"]
        self.param.update({name: checked(name, value) for name, value in values.items()})

    def reset(self, **values: Any) -> None:
        """Go back to the defaults but for `values`. The data and the cluster switch stay."""
        fresh = Settings(data=self.data, on_cluster=self.on_cluster)
        fresh.update(**values)
        self.update(**fresh.snapshot())

    @property
    def model(self) -> Model:
        """What the solver assumes."""
        phis = [
            phi for name, phi in zip(PAPER_SOURCES, self.phi, strict=True) if name in self.sources
        ]
        return Model(
            phis[0] if len(set(phis)) == 1 else phis,
            self.kappa_s,
            self.kappa_d,
            self.dust_temperature,
            self.convention,
            self.geometry,
            self.sources,
        )

    @property
    def recipe(self) -> Masked:
        """The sky that is observed."""
        if self.sky == DATA:
            if self.data is None:
                raise ValueError("No maps have been chosen: pick some in the Data view.")
            level = min(self.level, self.data.level)
            return Masked(replace(self.data.recipe, level=level), self.galactic_cut)
        truth = Model(
            kappa_s=self.true_kappa_s, kappa_d=self.true_kappa_d, convention=self.convention
        )
        if self.sky == "prior":
            truth = replace(truth, phi=self.true_phi, geometry=self.geometry)
        sky = Simulated(
            level=self.level,
            model=truth,
            instrument=self.instrument,
            sky=self.sky,
            noise=self.noise,
            hits=self.hits,
            seed=self.seed,
        )
        return Masked(sky, self.galactic_cut)


NAMES = tuple(name for name in Settings.param if name != "name")


def checked(name: str, value: Any) -> Any:
    """Return a value as the setting of that name holds it, or raise `ValueError`."""
    parameter: Any = Settings.param[checks.choice("setting", name, NAMES)]
    if name == "phi":
        return tuple(Model(phi=value).phis.tolist())
    if name == "sources":
        return tuple(source for source in PAPER_SOURCES if source in Model(sources=value).sources)
    if value is None and parameter.allow_None:
        return None
    if isinstance(parameter, param.Selector):
        return checks.choice(name, value, parameter.objects)
    if isinstance(parameter, param.Number):
        check: Any = checks.integer if isinstance(parameter, param.Integer) else checks.number
        return check(name, value, *parameter.bounds or ())
    if not isinstance(value, Data if name == "data" else bool):
        wanted = "set by the Data view or Explorer(obs)" if name == "data" else "True or False"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return value


def _of_model(model: object) -> dict[str, Any]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a cmbexplorer.Model, not {type(model).__name__}.")
    return vars(model) | {"phi": dict(zip(model.sources, model.phis.tolist(), strict=True))}
