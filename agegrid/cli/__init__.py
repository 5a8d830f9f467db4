"""The `agegrid` command: arguments, progress and exit status, and no science."""

import gc
import os
import sys
import traceback

from agegrid.cli.interrupts import FAREWELL, Watchdog
from agegrid.cli.status import BAD_INPUT, DONE, FAULT, INTERRUPTED
from agegrid.errors import AgegridError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's default, collecting during imports takes a tenth of a short run


def command() -> int:
    """`main` for a process of its own."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    watchdog = Watchdog()
    status = main()
    watchdog.unwound = True
    gc.freeze()  # so that the interpreter does not sweep every library's objects on its way out
    return status


def main(arguments: list[str] | None = None) -> int:
    # The kernels use every core themselves, and BLAS's idle threads would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        from agegrid.cli.commands import app

        app(arguments, prog_name="agegrid")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            print(FAREWELL, file=sys.stderr)
        return int(stop.code or DONE)
    except KeyboardInterrupt:
        print(FAREWELL, file=sys.stderr)
        return INTERRUPTED
    except AgegridError as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("Error: out of memory. Set solver.memory to what is really free, and run again.", file=sys.stderr)
        return BAD_INPUT
    except Exception:
        traceback.print_exc()
        print("This is a fault in agegrid, not in your case. Earlier results are unchanged.", file=sys.stderr)
        return FAULT
    return DONE
