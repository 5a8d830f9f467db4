"""Make Ctrl-C prompt. Python sees it only between kernels, and one step of a large run can take many seconds."""

import logging
import os
import signal
import socket
import sys
import threading
import time

from agegrid.cli.status import INTERRUPTED

FAREWELL = "Interrupted. No finished result was lost."
_SECONDS_TO_UNWIND = 0.8
_SHOW_CURSOR = "\x1b[?25h\n"  # the progress bar hides it


class Watchdog:
    """Ends the process if it is still there shortly after Ctrl-C. Kernels release the GIL, so it can."""

    def __init__(self) -> None:
        self.unwound = False  # the command has ended by itself, and has said so
        self._signals, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno(), warn_on_full_buffer=False)
        sys.unraisablehook = _report_unless_interrupt
        # Python's helper process frees what Dask's workers leave behind, and need not say so.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        threading.Thread(target=self._watch, name="agegrid-watchdog", daemon=True).start()

    def _watch(self) -> None:
        while signal.SIGINT not in self._signals.recv(64):
            pass
        logging.disable()  # Dask reports each worker that the same Ctrl-C reached
        time.sleep(_SECONDS_TO_UNWIND)
        try:
            if files := sys.modules.get("agegrid.results.files"):
                files.discard_unfinished()
            if not self.unwound:
                os.write(2, (_SHOW_CURSOR * os.isatty(2) + FAREWELL + "\n").encode())
        finally:
            os._exit(INTERRUPTED)


def _report_unless_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C inside one of the compiler's callbacks cannot be raised, and would be printed as a traceback."""
    if not issubclass(lost.exc_type, KeyboardInterrupt):
        sys.__unraisablehook__(lost)
