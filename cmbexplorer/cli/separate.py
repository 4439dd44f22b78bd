"""``cmbexplorer separate``."""

from argparse import Namespace
from contextlib import closing
from dataclasses import fields
from functools import partial

from cmbexplorer import checks
from cmbexplorer.cli import UNCONVERGED, complain, say
from cmbexplorer.cli.display import follow
from cmbexplorer.inference import separation, storage
from cmbexplorer.inference.learning import parameters
from cmbexplorer.inference.learning.fit_result import Fit
from cmbexplorer.inference.learning.fitting import fit
from cmbexplorer.inference.posterior import uncertainty
from cmbexplorer.inference.result import Result
from cmbexplorer.runs import budget, memory, service
from cmbexplorer.runs.options import format_size, read_options
from cmbexplorer.runs.recipes import Loaded, Masked, pinned
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation


def run(arguments: Namespace) -> int:
    """Check the arguments, then load, fit, separate and save."""
    given = {field.name: getattr(arguments, field.name) for field in fields(Model)}
    model = Model(**{name: value for name, value in given.items() if value is not None})
    free = tuple(
        name.replace("kappa-", "kappa_").replace("dust-t", "dust_t") for name in arguments.fit or ()
    )
    parameters.expand(free, model)
    cut = checks.number("--galactic-cut", arguments.galactic_cut, 0, 90)
    try:
        output = storage.check_target(arguments.output, overwrite=arguments.overwrite)
    except storage.OutputExistsError:
        raise ValueError(
            f"{arguments.output} already exists: choose another name, or add --overwrite."
        ) from None
    options = {name: getattr(arguments, name) for name in ("cluster", "max_level", "max_memory")}
    options = read_options(**options)
    source = tuple(arguments.sky) if len(arguments.sky) > 1 else arguments.sky[0]
    sky = pinned(Masked(Loaded(source, arguments.level), 0.0 if free else cut))
    needed = budget.admit(sky.outline(), model, arguments.solver, options, cluster=options.cluster)

    with closing(service.configure(options)) as host:
        if options.cluster is not None:
            host.cluster(options.cluster).connect()
        page = host.open_page()
        job = page.start(
            lambda monitor: page.observe(sky, monitor), lane="load", memory=needed.growth
        )
        obs = follow(job, "Reading the maps")
        _describe(obs)
        method = arguments.solver, arguments.rtol, arguments.maxiter
        separation.plan(obs, model, *method)
        learned = _learn(page, obs, model, free, cut) if free else None
        if learned:
            obs, model = learned.obs, learned.model
        result = follow(page.separate(obs, model, *method, cluster=options.cluster), "Solving")
        result.learned = learned.record if learned else None
        _report(result)
        std = _wants_std(obs, result, arguments.std, memory.room(host.memory_limit))
        save = partial(result.save, output, overwrite=arguments.overwrite, std=std)
        follow(page.start(lambda monitor: save(monitor=monitor), lane="save"), "Saving")
    say(f"Wrote {output}" + ("" if result.converged else ", marked as unconverged"))
    return 0 if result.converged else UNCONVERGED


def _describe(obs: Observation) -> None:
    bands = ", ".join(f"{nu:g}" for nu in obs.frequencies)
    say(f"{obs.name}: level {obs.level}, at {bands} GHz")
    for note in obs.notes:
        say(f"  {note}")
    for name, reason in obs.passed_over:
        say(f"  Passed over {name}: {reason}")


def _learn(
    page: service.Page, obs: Observation, model: Model, free: tuple[str, ...], cut: float
) -> Fit:
    job = page.start(lambda monitor: fit(obs, model, free, cut, monitor=monitor), lane="fit")
    learned = follow(job, "Learning from the data")
    for line in str(learned).splitlines():
        say(line)
    return learned


def _report(result: Result) -> None:
    count = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    say(f"{result.solver}: {result.status} after {count}, in {result.seconds:.3g} s")
    for warning in result.warnings:
        complain("warning", warning)


def _wants_std(obs: Observation, result: Result, asked: bool | None, room: int) -> bool:
    """Decide whether to compute standard deviations. The maps are never lost for their sake."""
    if asked is False or (asked is None and not result.converged):
        return False
    if not (asked or result.std_is_quick):
        reason = "can take long at this level: add --std to compute them"
    elif (needed := uncertainty.workspace(obs, result.model)) > room:
        reason = f"need {format_size(needed)} of memory, with only {format_size(room)} free"
    else:
        return True
    complain("warning", f"Saving without standard deviations, which {reason}.")
    return False
