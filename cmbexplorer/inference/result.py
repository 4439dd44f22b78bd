"""What a separation returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmbexplorer.sky.healpix import NamedMaps
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation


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

    @cached_property
    def maps(self) -> NamedMaps:
        """Each source's posterior mean, by name."""
        return NamedMaps(self.model.sources, self.faces, nest=self.nest)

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

    def __repr__(self) -> str:
        return (
            f"<Result: level {self.level}, {self.solver}, {self.status} after "
            f"{self.iterations} iterations, {self.seconds:.3g} s>"
        )
