"""The parameters of a user's own class: `[strategy] parameters`, and keys such as `strategy.parameters.patience`."""

import contextlib
import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from agent.config.toml import parse_toml
from agent.core.errors import InputError, excerpt

PREFIX = "parameters."


def is_parameter(name: str) -> bool:
    """Whether a key with its section names one parameter."""
    return name.startswith(f"strategy.{PREFIX}")


def gathered(strategy: dict[str, Any]) -> dict[str, Any]:
    """The [strategy] table with all of its parameters under one key, as JSON. A single one wins over the table's."""
    single = {key.removeprefix(PREFIX): value for key, value in strategy.items() if str(key).startswith(PREFIX)}
    others = {key: value for key, value in strategy.items() if not str(key).startswith(PREFIX)}
    if not single and "parameters" not in others:
        return strategy
    parameters = _table(others.pop("parameters", {})) | single
    if odd := [key for key in parameters if not str(key).isidentifier()]:
        raise InputError(f"[strategy] parameters: {excerpt(odd[0])!r} cannot be the name of a Python argument")
    try:
        return others | {"parameters": json.dumps(parameters, sort_keys=True, default=_plain) if parameters else None}
    except (TypeError, ValueError) as error:
        raise InputError(f"[strategy] parameters: {error}") from None


def _table(value: Any) -> dict[str, Any]:
    """A table as a file gives it, as a flag does, or as a config holds it."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError, ArithmeticError, RecursionError):
            value = json.loads(value) if '":' in value else parse_toml(f"value = {value}")["value"]
    if not isinstance(value, Mapping):
        raise InputError("[strategy] parameters: it must be a table, as in { patience = 2, start = 0.5 }")
    return dict(value)


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return float(value)
    if hasattr(value, "tolist"):  # one of NumPy's
        return value.tolist()
    raise TypeError(f"each must be a number, text, true or false, or a list or table of those, not {excerpt(value)}")
