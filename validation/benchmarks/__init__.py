"""agegrid's speed and memory against independent baselines: `python -m validation.benchmarks`."""

from validation.benchmarks.command import main

__all__ = ["main"]
