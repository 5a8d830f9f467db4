"""The Leslie matrix of a model."""

import math

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.case.case import Case
from agegrid.demography.life import lives_of, settle, why_no_summaries
from agegrid.errors import CaseError, Refusal, bad_value

MOST_LESLIE_CLASSES = 10_000


def leslie_matrix(case: Case, step: float, classes: int | None = None) -> Floats:
    """The matrix that advances counts in age classes of width `step` by that much time.

    Births flow throughout the step, and the last class is open. By default the classes go on until next to
    nobody is left. As the step shrinks, the leading eigenvalue tends to exp(growth_rate * step).
    """
    if reason := why_no_summaries(case.population):
        raise Refusal(f"a Leslie matrix needs rates that depend on age alone, and {reason}.")
    if not 0 < step < math.inf or (classes is not None and classes < 1):
        raise bad_value("step, classes", [step, classes], "expected a positive step, and one class or more.")
    if classes is None:
        settled = settle(case, case.age_edges)
        beyond = np.logaddexp.accumulate(np.logaddexp.reduce(settled.stable.terms, axis=1)[::-1])[::-1]
        classes = math.ceil(settled.life.edges[np.count_nonzero(beyond > beyond[0] - 20)] / step - 1e-9)
    if classes > MOST_LESLIE_CLASSES:
        raise CaseError(f"this Leslie matrix would have {classes:,} classes. Give a larger step, or fewer classes.")
    edges = step * np.arange(classes + 2)
    life = lives_of(case, edges)(0).refined(0.0, edges[-1])
    if not life.sound[life.edges[:-1] < edges[-2]].all():
        raise CaseError(f"a rate is negative or not a number before age {edges[-2]:g}. Mend it, or give fewer classes.")
    firsts = np.searchsorted(life.edges, edges * (1 - 1e-13))
    lived, born = (_by_class(each.terms, firsts) for each in (life.lived, life.newborns))
    alive = np.where(np.isfinite(lived), lived, np.inf)
    survival, fertility = np.exp(lived[1:] - alive[:-1]), np.exp(born - alive)
    if step * fertility[0] > 1000:
        raise bad_value("step", step, f"a newborn has {step * fertility[0]:.3g} offspring within it. Make it smaller.")
    matrix = np.diag(survival[:-1], -1)
    matrix[0] = math.exp(lived[0]) * (fertility[:-1] + survival * fertility[1:]) / 2
    matrix[0] *= math.exp(step * fertility[0] / 2)  # some of those born in a step give birth before it ends
    matrix[-1, -1] += survival[-1]
    return matrix


def _by_class(log_terms: Floats, firsts: Ints) -> Floats:
    by_panel = np.append(np.logaddexp.reduce(log_terms, axis=1), -np.inf)
    return np.asarray(np.logaddexp.reduceat(by_panel, np.minimum(firsts, len(by_panel) - 1))[:-1])
