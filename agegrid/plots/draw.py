"""Draw every figure that a dataset has the variables for."""

import os
from pathlib import Path

import xarray as xr

from agegrid.errors import bad_value
from agegrid.locks import ignoring_warnings
from agegrid.plots import ages, rates, sizes, space, studies, sweeps
from agegrid.plots.style import styled
from agegrid.results.files import FIGURES, load_result, replacing

FORMATS = ("png", "pdf", "svg")
_DRAW = {
    "size_distribution": sizes.size_distribution,
    "mean": sizes.mean_size,
    "extinction": sizes.extinction,
    "age_density": ages.age_density,
    "ages_by_size": ages.ages_by_size,
    "age_windows": ages.age_windows,
    "pair_correlation": ages.pair_correlation,
    "twins": ages.twins,
    "rates": rates.table_rates,
    **space.SPACE_FIGURES,
    "convergence": studies.convergence,
    "validation": studies.validation,
    "verdicts": studies.verdicts,
    "sweep": sweeps.sweep,
}


def plot(
    result: xr.Dataset | str | os.PathLike[str], directory: str | os.PathLike[str], format: str = "png"
) -> list[Path]:
    """Draw a result or a study, or its file, into `directory`. Returns the files written."""
    if format not in FORMATS:
        raise bad_value("format", format, f"expected one of {', '.join(FORMATS)}.")
    dataset, written = result if isinstance(result, xr.Dataset) else load_result(result), []
    with ignoring_warnings("Glyph .* missing"), styled():  # a title in a script that the font lacks
        for name in FIGURES[dataset.attrs.get("study", "result")]:
            if (figure := _DRAW[name](dataset)) is not None:
                written.append(Path(directory) / f"{name}.{format}")
                with replacing(written[-1]) as temporary:
                    figure.savefig(temporary)
    return written
