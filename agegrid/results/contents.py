"""A result as plain arrays. `agegrid run` writes it as it is, because importing xarray can take longer than solving."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray as xr


class Array(NamedTuple):
    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: dict[str, str]


@dataclass(frozen=True)
class Contents:
    variables: dict[str, Array]  # one that is named after its dimension is a coordinate
    attrs: dict[str, Any]

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        return xr.Dataset({name: tuple(array) for name, array in self.variables.items()}, attrs=self.attrs)
