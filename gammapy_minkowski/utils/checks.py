"""Checks of arguments, for the boundary of every layer."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

MAX_SEED = 2**64 - 1


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return ``value`` as an `int` from ``low`` to ``high``, or refuse it."""
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    message = f"{name} must be an integer {span}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < low or (high is not None and int(value) > high):
        raise ValueError(message)
    return int(value)


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, bounds: str = "[]"
) -> float:
    """Return ``value`` as a finite `float` in an interval, or refuse it.

    ``bounds`` holds the interval's brackets: a round one excludes its end.
    """
    interval = f"{bounds[0]}{low:g}, {high:g}{bounds[1]}"
    message = f"{name} must be a finite number in {interval}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    above = number >= low if bounds[0] == "[" else number > low
    below = number <= high if bounds[1] == "]" else number < high
    if not (math.isfinite(number) and above and below):
        raise ValueError(message)
    return number


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``, or refuse it and list them."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, got {value!r}")
    return str(value)


def check_choices(name: str, values: Any, choices: Sequence[str]) -> tuple[str, ...]:
    """Return one or several of ``choices``, in the order of ``choices``."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    chosen = {check_choice(name, value, choices) for value in values}
    return tuple(choice for choice in choices if choice in chosen)


def root_seed(random_state: Any) -> int:
    """Turn any ``random_state`` into the one 64-bit seed that repeats a run.

    A generator, or ``"global-rng"``, is advanced by one draw.
    """
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(8), "little")
    if isinstance(random_state, str) and random_state == "global-rng":
        return int.from_bytes(np.random.bytes(8), "little")  # noqa: NPY002
    check_random_state(random_state)
    if random_state is None or isinstance(random_state, str):
        return root_seed(np.random.default_rng())
    return int(random_state)


def check_random_state(random_state: Any) -> None:
    """Refuse what `root_seed` cannot use, without drawing from it."""
    if isinstance(random_state, str):
        check_choice("random_state", random_state, ("random-seed", "global-rng"))
    elif not isinstance(
        random_state, np.random.RandomState | np.random.Generator | None
    ):
        check_integer("random_state", random_state, 0, MAX_SEED)
