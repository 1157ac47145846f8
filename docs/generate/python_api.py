"""The tables of docs/python-api.md: the names that are offered to outside programs, and the fields of a view."""

import importlib
import inspect
import re

from msgspec import Struct

from agent.strategy import View
from docs.generate.docstrings import docstring_under, docstrings_in

# By table and module. A name that has been released from this list must stay on it.
OFFERED = {
    "backtests": {
        "replay": "backtest compare",
        "replay.outcome": "Backtest",
        "replay.read": "read_history",
        "replay.history": "History",
        "replay.synthetic": "synthetic_history",
        "replay.run": "replay Replay",
    },
    "own classes": {"agent.strategy": "Pace View"},
    "mathematics": {
        "agent.strategy": "one_way one_max Threshold Ramp one_way_ratios one_max_ratios one_way_distrust "
        "one_max_distrust guard Guard ProfileError guaranteed_ratios",
    },
    "engine": {
        "agent.config": "load_config parse_config Config",
        "agent.core.engine": "Engine",
        "agent.core.ticks": "Ticks",
        "agent.core.outputs": "Order Event Result Outcome Fill",
        "agent.core.plan": "Plan",
        "agent.core.times": "parse_time iso DAY",
        "agent.core.errors": "InputError OtaError",
    },
    "messages": {
        "agent.mqtt.messages": "decode encode OrderMessage FillMessage StateMessage EventMessage",
        "agent.mqtt.topics": "Topics",
    },
}
_CALLS = {"replay.compare": "replay.compare.assets"}  # a package that can be called, and where its function is
_MOST_PARAMETERS = 5  # that a row shows


def _parameter(parameter: inspect.Parameter) -> str:
    """A parameter without its type, and with its default only if that is a plain value."""
    default = parameter.default
    if default is parameter.empty:
        return str(parameter.replace(annotation=parameter.empty))
    return f"{parameter.name}={repr(default) if isinstance(default, int | float | str | tuple | None) else '…'}"


def _parameters(thing: object) -> str:
    """What a function or a class is called with. A protocol, a plain error and a long record show nothing."""
    try:
        parameters = list(inspect.signature(thing).parameters.values()) if callable(thing) else []
    except ValueError:
        return ""
    if all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters):
        return ""
    if isinstance(thing, type) and issubclass(thing, Struct) and len(parameters) > _MOST_PARAMETERS:
        return ""
    shown = [_parameter(each) for each in parameters[:_MOST_PARAMETERS]] + ["…"] * (len(parameters) > _MOST_PARAMETERS)
    kinds = [each.kind for each in parameters[:_MOST_PARAMETERS]]
    if inspect.Parameter.KEYWORD_ONLY in kinds:
        shown.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return f" `({', '.join(shown)})`"


def _row(path: str, name: str) -> str:
    module = importlib.import_module(_CALLS.get(f"{path}.{name}", path))
    thing = getattr(module, name)
    text = thing.__doc__ if inspect.isclass(thing) or inspect.isfunction(thing) else docstring_under(module, name)
    if not text:
        raise ValueError(f"{path}.{name} needs a docstring, for its row in the reference")
    sentence = re.split(r"(?<=\.) ", " ".join(text.split()))[0]
    return f"| `{path}.{name}`{_parameters(thing)} | {sentence} |"


def _names(modules: dict[str, str]) -> str:
    rows = [_row(path, name) for path, names in modules.items() for name in names.split()]
    return "\n".join(["| name and parameters | what it is |", "|---|---|", *rows])


def _view() -> str:
    meanings = docstrings_in(View.__bases__[0]) | docstrings_in(View)
    rows = [f"| `{name}` | {meanings[name]} |" for name in inspect.signature(View).parameters]
    return "\n".join(["| field | meaning |", "|---|---|", *rows])


def blocks() -> dict[str, str]:
    return {title: _names(modules) for title, modules in OFFERED.items()} | {"view": _view()}
