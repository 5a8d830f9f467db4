"""The [initial] section, turned into founders."""

from typing import Any

from agegrid.case.schema import MOST_FOUNDERS, InitialSection, as_number
from agegrid.errors import bad_value, show, suggest
from agegrid.model.formula import Definitions
from agegrid.model.founders import AgeDistribution, Founders
from agegrid.model.rate import Rate

# The keys of each distribution.
_DISTRIBUTIONS = {
    "gamma": ("shape", "scale"),
    "exponential": ("scale",),
    "uniform": ("low", "high"),
    "weibull": ("shape", "scale"),
    "lognormal": ("sigma", "scale"),
    "normal": ("mean", "sd"),
}
_TOO_OLD = "founders must be younger than model.max_age, which is {:g}. Lower their ages or raise it."


def read_founders(initial: InitialSection, definitions: Definitions, max_age: float) -> Founders:
    twins = tuple(initial.twins or ())
    for key in ("age", "ages", "twins"):
        given = getattr(initial, key)
        if isinstance(given, float | list) and max(given if isinstance(given, list) else [given], default=0) >= max_age:
            raise bad_value(f"initial.{key}", given, _TOO_OLD.format(max_age))
    if initial.ages is not None:
        for key in ("count", "age"):
            if (given := getattr(initial, key)) is not None:
                problem = "initial.ages already lists every founder. Keep either ages, or count and age."
                raise bad_value(f"initial.{key}", given, problem)
        return Founders(len(initial.ages), tuple(initial.ages), twins=twins)
    ages = _distribution(initial.age, definitions, max_age) if isinstance(initial.age, dict) else (initial.age or 0.0,)
    if isinstance(initial.count, dict):
        return Founders(_poisson_mean(initial.count), ages, poisson=True, twins=twins)
    return Founders(1 if initial.count is None else initial.count, ages, twins=twins)


def _expect_keys(key: str, table: dict[str, Any], expected: tuple[str, ...]) -> None:
    for name in table:
        if name not in expected:
            raise bad_value(f"{key}.{name}", table[name], f"there is no such key. {suggest(name, expected)}")
    for name in expected:
        if name not in table:
            raise bad_value(key, table, f"{name} is missing. Give {', '.join(expected)}.")


def _number(key: str, value: Any, positive: bool = True) -> float:
    try:
        if as_number(value) > 0 or not positive:
            return float(value)
    except ValueError:
        pass
    raise bad_value(key, value, f"expected a {'positive ' if positive else ''}number, without quotes.")


def _poisson_mean(table: dict[str, Any]) -> float:
    if table.get("distribution") != "poisson":
        raise bad_value("initial.count", table, 'expected a whole number or { distribution = "poisson", mean = 10 }.')
    _expect_keys("initial.count", table, ("distribution", "mean"))
    mean = _number("initial.count.mean", table["mean"], positive=False)
    if not 0 <= mean <= MOST_FOUNDERS:
        raise bad_value("initial.count.mean", mean, f"expected a number from 0 to {MOST_FOUNDERS:,}.")
    return mean


def _distribution(table: dict[str, Any], definitions: Definitions, max_age: float) -> AgeDistribution:
    if "density" in table:
        return _density(table, definitions, max_age)
    name = table.get("distribution")
    if name is None:
        raise bad_value("initial.age", table, "give either a distribution, or a density and its range.")
    if not isinstance(name, str) or name not in _DISTRIBUTIONS:
        problem = f"there is no such distribution. {suggest(str(name), _DISTRIBUTIONS)}"
        raise bad_value("initial.age.distribution", name, problem)
    keys = _DISTRIBUTIONS[name]
    _expect_keys("initial.age", table, ("distribution", *keys))
    *rest, scale = (_number(f"initial.age.{key}", table[key], key not in ("low", "mean")) for key in keys)
    if name == "uniform":
        if not 0 <= rest[0] < scale:
            raise bad_value("initial.age", table, "expected 0 <= low < high.")
        scale -= rest[0]
    from agegrid.model.distributions import Named

    shape, location = (None, rest[0]) if name in ("uniform", "normal") else (rest[0] if rest else None, 0.0)
    distribution = AgeDistribution.from_scipy(Named(name, shape, location, scale), max_age)
    if distribution is None:
        problem = f"this puts next to no founders between age 0 and {show(max_age)}. Move it into that range."
        raise bad_value("initial.age", table, problem)
    return distribution


def _density(table: dict[str, Any], definitions: Definitions, max_age: float) -> AgeDistribution:
    _expect_keys("initial.age", table, ("density", "range"))
    ends, formula = table["range"], table["density"]
    numbers = [_number("initial.age.range", end, positive=False) for end in ends] if isinstance(ends, list) else []
    if len(numbers) != 2 or not 0 <= numbers[0] < numbers[1]:
        raise bad_value("initial.age.range", ends, "expected [low, high] with 0 <= low < high.")
    if numbers[1] > max_age:
        raise bad_value("initial.age.range", ends, _TOO_OLD.format(max_age))
    if not (isinstance(formula, str) or callable(formula)):
        formula = _number("initial.age.density", formula)
    return AgeDistribution.from_density(Rate.read("initial.age.density", formula, ["a"], definitions), *numbers)
