"""Keep BLAS on one thread while anything is being solved. Its idle threads spin, and starve a solver's own."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_TURN, _limits, _users = threading.Lock(), ExitStack(), set[object]()
_found = dict[bool, Any]()


def _libraries() -> Any:
    """Finding them takes milliseconds, so it is done again only once SciPy has brought its own."""
    if (with_scipy := "scipy.linalg" in sys.modules) not in _found:
        _found[with_scipy] = ThreadpoolController()
    return _found[with_scipy]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the first solve to start makes it and the last to end undoes it."""
    user = object()
    try:
        with _TURN:
            if not _users:
                _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _users.add(user)
        yield
    finally:
        with _TURN:
            _users.discard(user)
            if not _users:
                _limits.close()
