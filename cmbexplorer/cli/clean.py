"""``cmbexplorer clean``."""

from argparse import Namespace

from cmbexplorer.cli import pipeline
from cmbexplorer.inference.adaptive import learning
from cmbexplorer.progress import Monitor
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import SOURCES


def run(arguments: Namespace) -> int:
    """Learn the adaptive model, but for the parameters that are given, and separate under it."""
    fixed = pipeline.given(arguments, AdaptiveModel)

    def learn(obs: Observation, monitor: Monitor) -> pipeline.Learned:
        model = learning.learn(obs, monitor=monitor, **fixed)
        lines = [_summary(field.stokes, model.of_field(field.stokes)) for field in obs.fields]
        return pipeline.Learned(obs, model, "\n".join(lines))

    return pipeline.run(arguments, AdaptiveModel(**fixed), arguments.galactic_cut, learn)


def _summary(stokes: str, model: AdaptiveModel) -> str:
    """Return the sources of one field, and each one's parameters with their scatter on the sky."""
    lines = [f"Sources in {stokes}: {', '.join(model.sources)}"]
    for source in model.sources:
        for mean, scatter in SOURCES[source].scatters.items():
            if hasattr(model, mean):
                lines += [
                    f"  {mean} {getattr(model, mean):.4g}, scatter {getattr(model, scatter):.2g}"
                ]
    return "\n".join(lines)
