"""The versions of the package and of its result files."""

from numbers import Integral

__version__ = "0.2.1"

# A file carries the oldest format that describes it, so that an older agegrid reads all that it can.
FIRST_FORMAT = 1
FORMAT_VERSION = 2  # adds axes of position, and sweeps


def format_problem(version: object) -> str | None:
    """Why a file with this `format_version` cannot be read, if it cannot."""
    if not isinstance(version, Integral) or int(version) < FIRST_FORMAT:
        return "this is not a result of agegrid. Give a result.nc that `agegrid run` wrote."
    if int(version) > FORMAT_VERSION:
        return f"its format, {version}, is newer than agegrid {__version__} reads. Upgrade agegrid."
    return None
