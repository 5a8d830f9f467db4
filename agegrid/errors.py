"""The errors that a user can put right. Anything else that is raised is a fault in agegrid."""

import difflib
import json
from collections.abc import Iterable

_LONGEST_SHOWN = 120


class AgegridError(Exception):
    """Bad input or a refusal, with a message that is meant for the user."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.source: str | None = None

    def __str__(self) -> str:
        return f"{self.source}: {self.args[0]}" if self.source else str(self.args[0])


class CaseError(AgegridError, ValueError):
    """A case that cannot be read, or that does not describe a population."""


class Refusal(AgegridError):
    """A sound case that this method cannot solve, or not on this machine."""


class AccuracyWarning(UserWarning):
    """A result misses its tolerance."""


def bad_value(key: str, value: object, problem: str) -> CaseError:
    """An error about one setting. `problem` says what is wrong and how to fix it."""
    return CaseError(f"{key} = {show(value)}: {problem}")


def show(value: object) -> str:
    """A value, much as the user typed it."""
    if callable(value):
        text = f"<function {getattr(value, '__name__', type(value).__name__)}>"
    elif isinstance(value, float):
        text = f"{value:.12g}"
    else:
        text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 3] + "..."


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = list(known)
    by_lowercase = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lowercase, n=1)
    return f"Did you mean {by_lowercase[nearest[0]]}?" if nearest else f"Use one of: {', '.join(choices)}."
