"""Several settings side by side and beside TWAP.

Programs call this package as a function, `compare(prices, vary)`, which `replay.compare.assets.compare` describes. It
cannot be a plain function, since released programs import `replay.compare.rows` and its neighbours.
"""

import sys
from types import ModuleType
from typing import Any


class _Callable(ModuleType):
    @property
    def __call__(self) -> Any:
        """The function, which is imported only now since every command loads this package."""
        from replay.compare.assets import compare

        return compare


sys.modules[__name__].__class__ = _Callable
