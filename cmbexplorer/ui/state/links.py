"""The settings as the query of a URL. Its keys are their names, and only changes are written."""

from typing import Any
from urllib.parse import parse_qsl, urlencode

import param

from cmbexplorer import checks
from cmbexplorer.ui.state import tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.display import Display
from cmbexplorer.ui.state.settings import DATA, NAMES, Settings, checked

SETTINGS = tuple(name for name in NAMES if name != "data")
DISPLAY = ("layer", "projection", "stretch", "lock", "graticule", "outlines", "theme")
VIEWS = ("tab", "aside")
KEYS = (*SETTINGS, *DISPLAY, *VIEWS)
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def values_of(state: State) -> dict[str, Any]:
    """Return the value of each key."""
    owners = ((state.settings, SETTINGS), (state.display, DISPLAY), (state, VIEWS))
    return {key: getattr(owner, key) for owner, keys in owners for key in keys}


def to_query(state: State, defaults: dict[str, Any], query: str = "") -> str:
    """Return the query for what differs from `defaults`. Others' keys in `query` are kept."""
    pairs = [(key, text) for key, text in parse_qsl(query.lstrip("?")) if key not in KEYS]
    values = values_of(state)
    pairs += [(key, _text(key, values[key])) for key in KEYS if values[key] != defaults[key]]
    return f"?{urlencode(pairs, safe=',')}" if pairs else ""


def apply(state: State, query: dict[str, str]) -> None:
    """Take on what a query holds. A bad value is passed over, with a notice."""
    settings = {}
    for key, text in query.items():
        try:
            if key in SETTINGS:
                settings[key] = _allowed(
                    state, key, checked(key, _parsed(Settings.param[key], text))
                )
            elif key in DISPLAY:
                setattr(state.display, key, _display_value(key, text))
            elif key in VIEWS:
                tabs.show(state, text)
            elif hint := checks.suggestion(key, KEYS):
                raise ValueError(f"There is no such setting.{hint}")
        except ValueError as error:
            state.notify(f"The link's {key[:40]} was ignored. {str(error)[:300]}")
    state.settings.update(**settings)


def _text(key: str, value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(_text(key, each) for each in (value[:1] if len(set(value)) == 1 else value))
    if isinstance(value, float):
        short = f"{value:g}".replace("e+0", "e").replace("e+", "e")
        return short if float(short) == value else repr(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def _parsed(parameter: param.Parameter, text: str) -> Any:
    """Return text as the type that a parameter holds, or as it is for the checks to refuse."""
    if parameter.name == "sources":
        return tuple(text.split(","))
    if parameter.name == "phi":
        values = [_number(part, float) for part in text.split(",")]
        return values[0] if len(values) == 1 else values
    if isinstance(parameter, param.Boolean):
        return _TRUTHS[checks.choice("value", text.lower(), _TRUTHS)]
    if isinstance(parameter, param.Number):
        return _number(text, int if isinstance(parameter, param.Integer) else float)
    return text


def _number(text: str, kind: type) -> Any:
    try:
        return kind(text.replace(" ", "+"))  # a URL turns the + of 1e+06 into a space
    except ValueError:
        return text


def _allowed(state: State, key: str, value: Any) -> Any:
    limits = state.page.service.settings
    if key == "level" and value > limits.max_level:
        raise ValueError(f"This server goes up to level {limits.max_level}.")
    if key == "on_cluster" and value and not limits.cluster:
        raise ValueError("This server has no cluster.")
    if key == "sky" and value == DATA and state.settings.data is None:
        raise ValueError("A link does not carry maps from files: choose them in the Data view.")
    return value


def _display_value(key: str, text: str) -> Any:
    parameter = Display.param[key]
    if isinstance(parameter, param.Boolean):
        return _parsed(parameter, text)
    # "default" is Panel's own name for the light theme.
    text = "light" if (key, text) == ("theme", "default") else text
    return checks.choice(key, text, parameter.objects)
