"""Read a sweep's dataset."""

import numpy as np
import xarray as xr

from agegrid.arrays import Floats


def at_end(sweep: xr.Dataset, name: str) -> Floats:
    """A variable of time at each point's own last time. NaN where a point lacks it."""
    if name not in sweep:
        return np.full(sweep["end"].shape, np.nan)
    last = np.searchsorted(sweep["t"].values, np.nan_to_num(sweep["end"].values))
    return np.take_along_axis(sweep[name].values, last[..., None], -1)[..., 0]


def error_at_end(sweep: xr.Dataset, name: str, standard_errors: float = 1) -> Floats:
    """Its estimated error, or for a simulated point this many standard errors."""
    return np.fmax(at_end(sweep, name + "_error"), standard_errors * at_end(sweep, name + "_stderr"))


def when(sweep: xr.Dataset) -> str:
    ends = sweep["end"].values
    return f"t = {np.nanmax(ends):g}" if np.nanmin(ends) == np.nanmax(ends) else "the last time"


def value_label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
