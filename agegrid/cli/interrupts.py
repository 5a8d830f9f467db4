"""Make Ctrl-C prompt. Python sees it only between kernels, and one step of a large run can take many seconds."""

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
        threading.Thread(target=self._watch, name="agegrid-watchdog", daemon=True).start()

    def _watch(self) -> None:
        while signal.SIGINT not in self._signals.recv(64):
            pass
        time.sleep(_SECONDS_TO_UNWIND)
        try:
            if files := sys.modules.get("agegrid.results.files"):
                files.discard_unfinished()
            if not self.unwound:
                os.write(2, (_SHOW_CURSOR * os.isatty(2) + FAREWELL + "\n").encode())
        finally:
            os._exit(INTERRUPTED)
