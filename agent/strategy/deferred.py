"""NumPy, loaded when it is first used. Reading a config or a journal needs these modules' types, and no array."""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        """Gives one of NumPy's names. Python calls this only for a name that it has not seen before."""
        value = vars(self)[name] = getattr(importlib.import_module(self._module), name)
        return value


if TYPE_CHECKING:
    import numpy as np
else:
    np = _Deferred("numpy")

__all__ = ["np"]
