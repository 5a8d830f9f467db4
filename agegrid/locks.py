"""Turns at the things that a whole process shares, so that several threads may use agegrid at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

NETCDF = threading.Lock()  # the library crashes when two threads are in it
_FILTERS = threading.RLock()


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """One thread at a time: two that overlap would restore each other's filters, and silence warnings for good."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn the caller's caller, once no other thread is ignoring warnings."""
    with _FILTERS:
        warnings.warn(message, category, stacklevel=3)
