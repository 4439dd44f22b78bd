"""Results as HEALPix FITS files.

Format 1 has two tables. MAPS has a column for each source, then each source's standard deviation
if there is one, then MASK. RECORD holds everything else as JSON, which keeps any text and every
digit. The header of MAPS repeats the main facts for people and other programs.
"""

import json
import os
import warnings
import zlib
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from cmbexplorer._version import __version__
from cmbexplorer.inference.posterior.uncertainty import Deviation
from cmbexplorer.inference.result import Result
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.sphere import healpix

FORMAT = 1
_HISTORIES = ("residuals", "paper_residuals", "times")


class OutputExistsError(FileExistsError, ValueError):
    """The file to be written is there already."""

    @classmethod
    def at(cls, path: Path) -> "OutputExistsError":
        """Return the error for this path."""
        return cls(f"{path} already exists: choose another name, or ask to overwrite it.")


class MissingResultError(FileNotFoundError, ValueError):
    """The file to be read is not there."""


def check_target(path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Return `path` if a result can be saved there, so that no work is done in vain."""
    target = _as_path(path)
    try:
        real = target.resolve()
        if real.exists() and not real.is_file():
            raise ValueError(f"{target} is a folder or a device: give the name of a file.")
        if not real.parent.is_dir():
            raise ValueError(f"There is no folder {real.parent} to save into: make it first.")
    except (OSError, RuntimeError) as error:
        raise ValueError(f"Cannot write {target}: {error}. Choose another name.") from None
    if real.exists() and not overwrite:
        raise OutputExistsError.at(target)
    if not os.access(real.parent, os.W_OK | os.X_OK):
        raise ValueError(f"The folder {real.parent} is not writable: choose another.")
    return target


def save(
    result: Result, path: Path, *, overwrite: bool, with_std: bool, monitor: Monitor = UNWATCHED
) -> None:
    """Write a result so that the file is either whole, or as it was before."""
    deviation = result.deviation if with_std else None
    hdus = fits.HDUList([fits.PrimaryHDU(), _maps(result, deviation, monitor)])
    text = np.frombuffer(json.dumps(_record(result, deviation)).encode("ascii"), np.uint8)
    column = fits.Column("JSON", f"{len(text)}B", array=text[None])
    hdus.append(fits.BinTableHDU.from_columns([column], name="RECORD"))
    target = path.resolve()
    with TemporaryDirectory(prefix=".saving-", dir=target.parent) as folder:
        draft = Path(folder, "result.fits.gz" if path.suffix.lower() == ".gz" else "result.fits")
        hdus.writeto(draft, checksum="datasum")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        monitor.check()
        if not overwrite:
            try:
                return os.link(draft, target)  # unlike a rename, this fails if the name is taken
            except OSError:  # or the file system has no links
                if target.exists():
                    raise OutputExistsError.at(path) from None
        draft.replace(target)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` wrote. The result has no `obs`, but has its `inputs`."""
    source = _as_path(path)
    if not source.is_file():
        raise MissingResultError(f"There is no file {source}: give the path of a saved result.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # of damage that raises below
            with source.open("rb") as file, fits.open(file, memmap=False) as hdus:
                version = hdus[1].header.get("CMBXFMT") if len(hdus) > 1 else None
                if version == FORMAT:
                    return _read(hdus)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(
            f"{source} is damaged, cut short or no FITS file ({error}). Copy or save it again."
        ) from error
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{source} has format {version}, and cmbexplorer {__version__} reads up to format "
            f"{FORMAT}: upgrade cmbexplorer."
        )
    raise ValueError(
        f"{source} is not a result that cmbexplorer saved. Read sky maps with cmbexplorer.load."
    )


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def _column_name(source: str) -> str:
    return source.upper().replace("-", "_")


def _maps(result: Result, deviation: Deviation | None, monitor: Monitor) -> fits.BinTableHDU:
    sources = result.model.sources
    rows = {_column_name(name): sources.index(name) for name in SOURCES if name in sources}
    columns = {name: result.faces[row] for name, row in rows.items()}
    if deviation is not None:
        columns |= {f"{name}_STD": deviation.faces[row] for name, row in rows.items()}
    table = np.empty(result.faces[0].size, [*((name, ">f8") for name in columns), ("MASK", "u1")])
    for done, (name, faces) in enumerate(columns.items()):
        monitor.stage("Saving", done / len(columns))
        values = healpix.from_faces(faces, nest=result.nest)
        values[np.isnan(values)] = hp.UNSEEN
        table[name] = values
    table["MASK"] = 1 if result.used is None else healpix.from_faces(result.used, nest=result.nest)
    hdu = fits.BinTableHDU(table.view(fits.FITS_rec), name="MAPS")
    for name in columns:
        hdu.columns[name].unit = "mK_CMB"
    hdu.header.extend(_cards(result))
    return hdu


def _cards(result: Result) -> list[tuple[str, object, str]]:
    model = result.model
    phis = dict(zip(model.sources, model.phis.tolist(), strict=True))
    ordered = [name for name in SOURCES if name in phis]
    return [
        ("PIXTYPE", "HEALPIX", ""),
        ("ORDERING", "NESTED" if result.nest else "RING", ""),
        ("NSIDE", 2**result.level, ""),
        ("COORDSYS", "G", "Galactic"),
        ("INDXSCHM", "IMPLICIT", ""),
        ("OBJECT", "FULLSKY", ""),
        ("FIRSTPIX", 0, ""),
        ("LASTPIX", result.faces[0].size - 1, ""),
        ("BAD_DATA", hp.UNSEEN, "marks a missing pixel"),
        ("CREATOR", f"cmbexplorer {__version__}", ""),
        ("CMBXFMT", FORMAT, "format version; see also the table RECORD"),
        *((f"PHI{i}", phis[name], f"[mK-2] of {name}") for i, name in enumerate(ordered, 1)),
        ("KAPPA_S", model.kappa_s, "synchrotron index"),
        ("KAPPA_D", model.kappa_d, "dust index"),
        ("T_DUST", model.dust_temperature, "[K]"),
        ("CONVENT", model.convention, "convention of the mixing matrix"),
        ("GEOMETRY", model.geometry, ""),
        ("SOLVER", result.solver, ""),
        ("STATUS", result.status, ""),
        ("CONVERGD", result.converged, "if F, the maps are not final"),
        ("NITER", result.iterations, "iterations"),
        ("RTOL", result.rtol, "tolerance"),
    ]


def _record(result: Result, deviation: Deviation | None) -> dict[str, Any]:
    return {
        "model": asdict(result.model),
        "solver": result.solver,
        "rtol": result.rtol,
        "status": result.status,
        # JSON has no NaN or infinity, which a solve that broke down can end on.
        **{
            name: [
                value if np.isfinite(value) else None for value in getattr(result, name).tolist()
            ]
            for name in _HISTORIES
        },
        "profile": result.profile,
        "missing_faces": result.missing_faces,
        "std_error": None if deviation is None else deviation.errors.tolist(),
        "inputs": result.inputs,
        "learned": result.learned,
    }


def _read(hdus: fits.HDUList) -> Result:
    maps, stored = hdus["MAPS"], hdus["RECORD"]
    if not (maps.verify_datasum() and stored.verify_datasum()):
        raise ValueError("its checksum does not match")
    record = json.loads(stored.data["JSON"].tobytes())
    model, nest = Model(**record["model"]), maps.header["ORDERING"] == "NESTED"

    def faces_of(suffix: str) -> np.ndarray:
        n = 2 ** healpix.level_of(maps.data["MASK"].size)
        faces = np.empty((len(model.sources), 12, n, n))
        for row, source in zip(faces, model.sources, strict=True):
            row[...] = healpix.to_faces(maps.data[_column_name(source) + suffix].ravel(), nest=nest)
            row[row == hp.UNSEEN] = np.nan
        return faces

    residuals, paper_residuals, times = (np.array(record[name], float) for name in _HISTORIES)
    result = Result(
        faces=faces_of(""),
        model=model,
        obs=None,
        nest=nest,
        solver=record["solver"],
        rtol=record["rtol"],
        status=record["status"],
        residuals=residuals,
        paper_residuals=paper_residuals,
        times=times,
        profile=record["profile"],
        missing_faces=tuple(record["missing_faces"]),
        learned=record["learned"],
    )
    used = healpix.to_faces(maps.data["MASK"].ravel() > 0, nest=nest)
    result.inputs, result.used = record["inputs"], None if used.all() else used
    if record["std_error"] is not None:
        result.deviation = Deviation(faces_of("_STD"), np.array(record["std_error"]))
    return result
