"""Run tasks on Dask workers, started here on loopback or found at a scheduler's address."""

import logging
import pickle
import queue
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from itertools import islice
from typing import Any, TypeVar

from agegrid.errors import AgegridError, Refusal, bad_value
from agegrid.solvers.base import Progress
from agegrid.version import __version__

Label = TypeVar("Label")

MOST_WORKERS = 256
_SECONDS_TO_CONNECT, _SECONDS_WITHOUT_WORKERS, _SECONDS_BETWEEN_LOOKS = 10, 300, 0.25
_TASKS_PER_THREAD = 3


class Cluster(ExitStack):
    """`workers` new processes, or those of `scheduler`: an address or a Client. Nothing starts until it is needed."""

    def __init__(self, workers: int | None, scheduler: Any, progress: Progress | None) -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise AgegridError("--workers starts workers here, and --scheduler uses those that exist. Give only one.")
        if workers is not None and (not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS):
            raise bad_value("workers", workers, f"expected a whole number from 1 to {MOST_WORKERS}.")
        if isinstance(scheduler, str) and not scheduler.strip():
            raise bad_value("scheduler", scheduler, "expected an address, such as tcp://127.0.0.1:8786.")
        if not find_spec("distributed"):
            raise Refusal(
                "--workers and --scheduler need Dask distributed, which is not installed. "
                'Install it with `pip install distributed` (the extra "agegrid[dask]"), or leave the flag out.'
            )
        self._workers, self._scheduler, self._progress = workers, scheduler, progress
        self._client: Any = None

    def threads(self) -> int:
        """How many tasks can run at once. Waits for a first worker."""
        self._client = self._client or self._connect()
        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while not (count := self._count_threads()):
            if time.monotonic() > deadline:
                raise AgegridError(
                    f"the scheduler has had no workers for {_SECONDS_WITHOUT_WORKERS} s. Start some, and run again."
                )
            if self._progress:
                self._progress("waiting for a worker", 0)
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return count

    def outcomes(
        self, function: Callable[[Any], Any], items: Iterable[tuple[Label, Any]], waiting: Callable[[], None]
    ) -> Generator[tuple[Label, Any], None, None]:
        """Each item's label with its result, or with the exception that it raised, as they finish."""
        items, running, finished = iter(items), dict[Any, Label](), queue.SimpleQueue[Any]()
        room = 1
        try:
            while True:
                for label, item in islice(items, max(0, room - len(running))):
                    self._client = self._client or self._connect()
                    future = self._client.submit(_sealed(function, item), pure=False)
                    running[future] = label
                    future.add_done_callback(finished.put)
                if not running:
                    return
                waiting()
                with suppress(queue.Empty):
                    future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
                    outcome = self._outcome(future)
                    yield running.pop(future), outcome
                    future.release()
                room = _TASKS_PER_THREAD * self.threads()
        finally:
            for future in running:
                future.release()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like the built-in `map`."""
        early, due = {}, 0
        for index, outcome in self.outcomes(function, enumerate(items), lambda: None):
            if isinstance(outcome, BaseException):
                raise outcome
            early[index] = outcome
            while due in early:
                yield early.pop(due)
                due += 1

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except CancelledError:
            raise self._lost() from None
        except KilledWorker:
            return Refusal("each worker that took this task died. Give them more memory, or lower solver.memory.")
        except ImportError as error:
            return Refusal(f"a worker cannot run this ({error}). Install agegrid {__version__} on every worker.")
        except Exception as error:
            return error

    def _count_threads(self) -> int:
        try:
            if self._client.status == "running":
                return sum(self._client.nthreads().values())
        except OSError:
            pass
        raise self._lost()

    def _lost(self) -> AgegridError:
        return AgegridError("the connection to the scheduler was lost. Start it, and run again.")

    def _connect(self) -> Any:
        from distributed import Client, LocalCluster

        if isinstance(self._scheduler, Client):
            return self._scheduler
        target = self._scheduler
        if self._workers:
            # Dask's defaults would listen on every interface.
            target = self.enter_context(
                LocalCluster(
                    n_workers=self._workers,
                    threads_per_worker=1,
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    memory_limit=1 / self._workers,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            return self.enter_context(Client(target, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            problem = f"no Dask scheduler answers there ({error}). Give the address that `dask scheduler` prints."
            raise bad_value("scheduler", str(target), problem) from None


def _sealed(function: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
    """The call as bytes inside a closure, which travels by value. So the scheduler needs no agegrid."""
    from cloudpickle import dumps

    call, version = dumps((function, item)), __version__

    def agegrid_task() -> Any:
        from agegrid.version import __version__ as found

        if found != version:
            raise ImportError(f"found agegrid {found}")
        function, item = pickle.loads(call)
        return function(item)

    return agegrid_task


def worker_share() -> dict[str, Any]:
    """On a worker: the solver's settings that keep one task to its part of the machine."""
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    return {"threads": 1} | ({"memory": f"{limit // (2 * worker.state.nthreads)} B"} if limit else {})


def stop_if_cancelled(_task: str, _fraction: float) -> None:
    """On a worker: a progress function that ends a task that nobody waits for, which Dask itself cannot."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed"):
        raise CancelledError
