import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

import agegrid

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore Ctrl-C


def _case(model, method="auto", end=2, initial=None, output=None, times=None, grid=None, **solver):
    time, solver = {"end": end, "times": times}, {"method": method, "seed": 1, **solver}
    return agegrid.Case(model=model, initial=initial, time=time, output=output, grid=grid, solver=solver)


@pytest.fixture(scope="session")
def case_of():
    """Builds a case in one line. Further keywords go to [solver]."""
    return _case


@pytest.fixture(scope="session")
def solved():
    return lambda *arguments, **keywords: agegrid.solve(_case(*arguments, **keywords))
