"""The two functions of SciPy that the rules need. They are slow to load, and most commands solve nothing."""

import importlib.util
import math
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import PathFinder

Function = Callable[[float], float]
Brent = Callable[[Function, float, float], float]
XTOL, RTOL, MOST_STEPS = 1e-15, 4 * sys.float_info.epsilon, 500


def lambert_w(x: float) -> float:
    from scipy.special import lambertw

    return float(lambertw(x, tol=1e-15).real)


def root(function: Function, left: float, right: float) -> float:
    """A function's root, by Brent's method. The function must have opposite signs at the two ends."""
    return float(_brent()(function, left, right))


def load_solvers() -> None:
    """Loads SciPy's routines at a daemon's start, so that its first order need not wait for them."""
    lambert_w(1)
    _brent()


@cache
def _brent() -> Brent:
    """Loads Brent's method. Importing `scipy.optimize` takes 24 MB, a quarter of a daemon, for solvers that we never
    use. So only the compiled routine behind `brentq` is loaded. SciPy does not promise that routine's name or
    arguments, so it is tried first, and `brentq` itself takes over if it fails."""
    try:
        alone = compiled_brent()
        if abs(alone(lambda x: 2 - x * x, 0, 2) - math.sqrt(2)) < 1e-14:
            return alone
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError):
        pass
    return public_brent


def public_brent(function: Function, left: float, right: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, left, right, xtol=XTOL, maxiter=MOST_STEPS)


def compiled_brent() -> Brent:
    package = importlib.util.find_spec("scipy.optimize")
    spec = package and PathFinder.find_spec("scipy.optimize._zeros", package.submodule_search_locations)
    if not (spec and spec.loader):
        raise ImportError("this SciPy has no module of root finders")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

    def brent(function: Function, left: float, right: float) -> float:
        def checked(x: float) -> float:
            if math.isnan(y := function(x)):
                raise ValueError(f"the function is NaN at {x}")
            return y

        return float(module._brentq(checked, left, right, XTOL, RTOL, MOST_STEPS, (), False, True))

    return brent
