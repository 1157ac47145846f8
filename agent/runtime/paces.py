"""The loading of a user's own class, which is a pace or a whole strategy."""

import importlib
import json
import math
import runpy
from typing import Any

from agent.core.errors import InputError, excerpt
from agent.core.terms import OwnClass, StrategyTerms
from agent.plumbing.files import require_file
from agent.strategy.pace import Pace, View

MAX_BYTES = 16 << 20


def own_pace(strategy: StrategyTerms, given: Any = None) -> Pace | None:
    """The user's pace or strategy, or None if it is one of ours. This runs the user's code, as naming it in the config
    asks. A program may have `given` the class itself, or an object of it."""
    if (own := strategy.own_class) is None:
        return None
    if given is None and own.file:
        require_file(own.file, MAX_BYTES, f"the {own.role} in")
    try:
        is_made = given is not None and not isinstance(given, type)
        pace: Pace = given if is_made else (given or _find(own))(**json.loads(own.parameters or "{}"))
        pace.target  # noqa: B018
    except Exception as error:  # noqa: BLE001
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {excerpt(error, 200)}"
        raise InputError(f"[strategy] cannot load the {own.role} {own.name}: {cause}") from None
    return pace


def share_from(own: OwnClass, pace: Pace, view: View) -> float:
    """The answer of a user's class, as a number. Whatever goes wrong in it is raised as an ordinary exception.

    NaN is a failure of a strategy, which has no guard behind it. For a pace it has always meant: wait.
    """
    try:
        share = float(pace.target(view))
    except SystemExit as error:
        raise RuntimeError(repr(error)).with_traceback(error.__traceback__) from None
    if math.isnan(share) and own.role == "strategy":
        raise ValueError("its answer was NaN")
    return share


def _find(own: OwnClass) -> Any:
    module, _, name = own.name.rpartition(":")
    names = runpy.run_path(own.file) if own.file else vars(importlib.import_module(module))
    if name not in names:
        others = ", ".join(key for key, each in names.items() if isinstance(each, type) and hasattr(each, "target"))
        raise InputError(f"{own.file or module} has no class of that name{f'. It has {others}' if others else ''}")
    return names[name]
