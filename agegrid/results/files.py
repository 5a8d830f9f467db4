"""Write files so that an earlier one survives any failure, and read results back."""

import itertools
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agegrid.errors import AgegridError
from agegrid.locks import NETCDF
from agegrid.results.contents import Contents
from agegrid.version import format_problem

if TYPE_CHECKING:
    import xarray as xr

RESULT_FILE, ANIMATION_FILE = "result.nc", "animation.gif"
# The figures that may be drawn beside each kind of file.
FIGURES = {
    "result": (
        "size_distribution",
        "mean",
        "extinction",
        "age_density",
        "ages_by_size",
        "age_windows",
        "pair_correlation",
        "twins",
        "rates",
        "age_and_position",
        "position_density",
        "maps",
        "pairs_and_distance",
    ),
    "convergence": ("convergence",),
    "validation": ("validation", "verdicts"),
    "sweep": ("sweep",),
}
_COMPRESS_ABOVE = 20_000
_unfinished: set[Path] = set()


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `target` only once it is written whole."""
    temporary = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        _unfinished.add(temporary)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as either
        reason = getattr(error, "strerror", None) or error
        kept = " The earlier file is unchanged." if target.is_file() else ""
        raise AgegridError(
            f"cannot write {target}: {reason}.{kept} Check the free space and the permissions, or write elsewhere."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
        _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """For a process that is about to end without unwinding."""
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()


def check_writable(directory: Path) -> None:
    """Find out before a long run, and without creating anything, that its result has nowhere to go."""
    existing = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise AgegridError(f"cannot write to {directory}: {existing} is not a directory. Choose another with --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise AgegridError(f"cannot write to {directory}: permission denied. Choose another with --out.")


def save(dataset: "xr.Dataset", path: str | os.PathLike[str]) -> Path:
    """Write a dataset as netCDF. An earlier file survives any failure, and may be open elsewhere."""
    encoding = {name: {"_FillValue": None} | _compression(array.size) for name, array in dataset.variables.items()}
    for name, index in dataset.indexes.items():
        if index.inferred_type == "string":  # in CF a coordinate is a number, and labels are arrays of characters
            encoding[name] = {"dtype": "S1", "char_dim_name": f"{name}_characters"}
    with NETCDF, replacing(Path(path)) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
    return Path(path)


def save_contents(contents: Contents, path: Path) -> None:
    """Write the file that `save` would, without xarray."""
    import netCDF4

    with NETCDF, replacing(path) as temporary, netCDF4.Dataset(temporary, "w") as file:
        file.setncatts(contents.attrs)
        for name, (dimensions, values, about) in contents.variables.items():
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            variable = file.createVariable(name, values.dtype, dimensions, **_compression(values.size))
            variable.setncatts(about)
            variable.set_auto_maskandscale(False)
            for part in _slabs(values.shape, variable.chunking()):
                variable[part] = values[part]


def _slabs(shape: tuple[int, ...], chunks: Any) -> Iterator[Any]:
    """One chunk at a time, because netCDF4 copies what it is given, and Ctrl-C waits for it."""
    if chunks == "contiguous":
        yield ...
    else:
        cuts = [[slice(at, at + step) for at in range(0, end, step)] for end, step in zip(shape, chunks, strict=True)]
        yield from itertools.product(*cuts)


def _compression(size: int) -> dict[str, Any]:
    return {"zlib": True, "complevel": 1} if size > _COMPRESS_ABOVE else {}


def find_result(path: str | os.PathLike[str]) -> Path:
    """A file itself, or the result in a case or output directory."""
    file = Path(path)
    if file.is_dir():
        file = file / RESULT_FILE if (file / RESULT_FILE).exists() else file / "output" / RESULT_FILE
    if not file.exists():
        raise AgegridError(f"{file}: not found. `agegrid run CASE` writes a result.")
    return file


def load_result(path: str | os.PathLike[str]) -> "xr.Dataset":
    import xarray as xr

    file = find_result(path)
    try:
        with NETCDF:
            dataset = xr.load_dataset(file, engine="netcdf4")
    except (OSError, ValueError):
        dataset = xr.Dataset()
    if problem := format_problem(dataset.attrs.get("format_version")):
        raise AgegridError(f"{file}: {problem}")
    return dataset
