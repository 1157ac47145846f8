"""The loading of a user's own pace."""

import importlib
import runpy

from agent.core.errors import InputError, excerpt
from agent.core.terms import StrategyTerms
from agent.plumbing.files import require_file
from agent.strategy.pace import Pace

MAX_BYTES = 16 << 20


def own_pace(strategy: StrategyTerms) -> Pace | None:
    """The user's pace, or None if it is one of ours. This runs the user's code, as naming it in the config asks."""
    if not strategy.has_own_pace:
        return None
    if strategy.pace_file:
        require_file(strategy.pace_file, MAX_BYTES, "the pace in")
    module, _, name = strategy.pace.rpartition(":")
    try:
        names = runpy.run_path(strategy.pace_file) if strategy.pace_file else vars(importlib.import_module(module))
        pace: Pace = names[name]()
        pace.target  # noqa: B018
    except Exception as error:  # noqa: BLE001
        raise InputError(
            f"[strategy] cannot load the pace {strategy.pace}: {type(error).__name__}: {excerpt(error, 200)}"
        ) from None
    return pace
