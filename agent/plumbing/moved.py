"""Keeps released import paths working. A module or a name that moves gets one line in `MOVED`, and nothing else.

An old module is the very same object as its new one, so patching either patches both. A name that has left its module
is looked up when a program first asks for it.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MOVED = {
    "agent.clock": "agent.plumbing.clock",
    "agent.config:S": "agent.config.loading:S",
    "agent.core.advice": "agent.core.planning",
    "agent.core.backoff": "agent.plumbing.backoff",
    "agent.core.deadlines": "agent.core.calendar",
    "agent.core.decide": "agent.core.strategies",
    "agent.core.experience": "agent.core.track_record",
    "agent.core.experience:Experience": "agent.core.track_record:TrackRecord",
    "agent.core.funding": "agent.core.position_sizing",
    "agent.core.funding:Account": "agent.core.position_sizing:ReplayAccount",
    "agent.core.funding:Funding": "agent.core.position_sizing:PositionSizer",
    "agent.core.gate": "agent.core.trigger",
    "agent.core.gate:Gate": "agent.core.trigger:TriggerFilter",
    "agent.core.horizon_terms": "agent.core.terms",
    "agent.core.invariants": "agent.core.errors",
    "agent.core.ladder": "agent.core.planning",
    "agent.core.pacing": "agent.core.horizon",
    "agent.core.periods": "agent.core.times",
    "agent.core.plan:cautions": "agent.core.planning:cautions",
    "agent.core.plan:check_fixed_band": "agent.core.planning:check_fixed_band",
    "agent.core.plan:new_forecaster": "agent.core.planning:new_forecaster",
    "agent.core.plan:plan_horizon": "agent.core.planning:plan_horizon",
    "agent.core.plan:slack": "agent.core.planning:slack",
    "agent.core.plan:unmet_band": "agent.core.planning:unmet_band",
    "agent.core.records": "agent.core.ticks",
    "agent.core.rehearsal": "agent.core.shadow_run",
    "agent.core.rehearsal:fill_up": "agent.core.shadow_run:score_past_periods",
    "agent.core.results": "agent.core.horizon",
    "agent.core.rules": "agent.core.money",
    "agent.core.rules:Rule": "agent.core.strategies:Rule",
    "agent.core.rules:least_distrust": "agent.core.planning:least_distrust",
    "agent.core.rules:make_rule": "agent.core.planning:make_rule",
    "agent.core.scoring": "agent.core.planning",
    "agent.core.section": "agent.core.terms",
    "agent.core.seen": "agent.core.horizon",
    "agent.core.seen:Seen": "agent.core.horizon:PriceSummary",
    "agent.core.shared_gate": "agent.core.trigger",
    "agent.core.shared_gate:SharedGate": "agent.core.trigger:SharedTriggerFilter",
    "agent.core.shared_gate:Watch": "agent.core.trigger:TriggerBand",
    "agent.core.stretch": "agent.core.ticks",
    "agent.core.stretch:Stretch": "agent.core.ticks:TickSummary",
    "agent.core.summary": "agent.core.horizon",
    "agent.core.tape": "agent.core.bars",
    "agent.core.tape:Tape": "agent.core.bars:BarBuilder",
    "agent.daemon.control:REMEMBERED_COMMANDS": "agent.core.engine:REMEMBERED_COMMANDS",
    "agent.errors": "agent.core.errors",
    "agent.executor.desk": "agent.executor.intake",
    "agent.executor.desk:Desk": "agent.executor.intake:OrderIntake",
    "agent.executor.exchange:Rules": "agent.executor.exchange:MarketLimits",
    "agent.executor.trader:FEE_ROOM": "agent.executor.market:FEE_ROOM",
    "agent.hosts": "agent.plumbing.hosts",
    "agent.jitter": "agent.plumbing.jitter",
    "agent.logs": "agent.plumbing.logs",
    "agent.paces": "agent.runtime.paces",
    "agent.plots": "agent.output.plots",
    "agent.process": "agent.plumbing.process",
    "agent.runtime:FLUSH_S": "agent.runtime.wiring:FLUSH_S",
    "agent.runtime:REPLAY_PATIENCE_S": "agent.runtime.wiring:REPLAY_PATIENCE_S",
    "agent.runtime:Runtime": "agent.runtime.wiring:Runtime",
    "agent.tasks": "agent.plumbing.tasks",
    "agent.trading": "agent.config.trading",
    "agent.venues.via_ccxt.venue:LARGEST_PAGE": "agent.venues.via_ccxt.market:LARGEST_PAGE",
    "agent.venues.via_ccxt.venue:SMALL_PAGE": "agent.venues.via_ccxt.market:SMALL_PAGE",
    "replay.page": "agent.output.page",
}


def _lost_names() -> dict[str, dict[str, str]]:
    """For each of today's modules, the names that programs may still ask it for, and where those are now."""
    lost: dict[str, dict[str, str]] = {}
    for old, new in MOVED.items():
        module, _, name = old.partition(":") if ":" in old else old.rpartition(".")
        lost.setdefault(MOVED.get(module, module), {})[name] = new
    return lost


_LOST = _lost_names()


def _find(place: str) -> Any:
    module, _, name = place.partition(":")
    found = importlib.import_module(module)
    return getattr(found, name) if name else found


def _answer_for_lost_names(module: ModuleType) -> None:
    """Python calls a module's `__getattr__` only for a name that it lacks, so today's names cost nothing more."""

    def look_up(name: str) -> Any:
        if name not in _LOST[module.__name__]:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _find(_LOST[module.__name__][name])

    vars(module)["__getattr__"] = look_up


class _Alias:
    """Loads an old module by putting the new one in its place."""

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's plain module will do, since it is thrown away."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _find(MOVED[module.__name__])


class _WithLostNames:
    """Loads one of today's modules as usual, and lets it answer for the names that it has lost."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _answer_for_lost_names(module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _Alias())  # type: ignore[arg-type]
        if name in _LOST and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _WithLostNames(spec.loader)  # type: ignore[assignment]
            return spec
        return None


def install() -> None:
    """Runs once, when the package is imported."""
    sys.meta_path.insert(0, _Finder())
    adopt("agent")


def adopt(package: str) -> None:
    """For a top-level package, whose import may have begun before the finder was there."""
    _answer_for_lost_names(sys.modules[package])
