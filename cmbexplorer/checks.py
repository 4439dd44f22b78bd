"""Checks of arguments, with errors that name the cause and the cure."""

import math
import sys
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the option nearest to `word`, or "" if none is near."""
    by_lower = {option.lower(): option for option in options}
    near = get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(
        f"Unknown {name} {value!r}: choose from {', '.join(options)}.{suggestion(value, options)}"
    )


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool if it is True or False, NumPy's included, or the number 1 or 0."""
    if not getattr(value, "ndim", 0) and value in (True, False):
        return bool(value)
    raise ValueError(f"{name} must be True or False, not {repr(value)[:80]}.")


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {span}, not {float(value):g}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, not {checked:g}.")
    return checked


def integer(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def in_unit(name: str, value: Any, unit: str) -> Any:
    """Return astropy Quantities, alone or in a list, as numbers in `unit`; all else as it is."""
    if isinstance(value, list | tuple):
        return [in_unit(name, entry, unit) for entry in value]
    if getattr(value, "unit", None) is None:
        return value
    from astropy import units  # a Quantity has loaded it already

    try:
        return units.Quantity(value).to_value(unit, units.spectral())
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be in a unit like {unit}, not in '{value.unit}'.") from None


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
