"""The loading of ccxt with only the exchanges that are traded on.

Importing ccxt loads all of its exchanges, over a hundred, in two forms each. That takes about 55 MB, which is two
fifths of an executor. So its two packages are entered without running their `__init__`, and get just the names
that are needed.
"""

import importlib
import importlib.util
import sys
from collections.abc import Iterable
from types import ModuleType


def load_only(exchanges: Iterable[str]) -> None:
    """Makes `ccxt.async_support` a package with only these exchanges, for the rest of this process.

    ccxt does not promise that this works. If it fails, nothing is changed, and an ordinary import loads all of it.
    """
    if "ccxt" in sys.modules:
        return
    try:
        top = _empty_package("ccxt")
        errors = importlib.import_module("ccxt.base.errors")
        error_classes = {name: getattr(errors, name) for name in errors.__all__}
        vars(top).update(error_classes, Exchange=importlib.import_module("ccxt.base.exchange").Exchange)
        package = vars(top)["async_support"] = _empty_package("ccxt.async_support")
        classes = {name: getattr(importlib.import_module(f"{package.__name__}.{name}"), name) for name in exchanges}
        vars(package).update(error_classes | classes)
    except (ImportError, AttributeError):
        for name in [name for name in sys.modules if name.partition(".")[0] == "ccxt"]:
            del sys.modules[name]


def _empty_package(name: str) -> ModuleType:
    if (spec := importlib.util.find_spec(name)) is None:
        raise ImportError(name)
    package = sys.modules[name] = importlib.util.module_from_spec(spec)
    return package
