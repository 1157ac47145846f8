"""The released import paths that have moved, and what keeps them working.

A module or a name that moves gets one line in `MOVED`, and nothing else.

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
    "agent.books": "agent.reports",
    "agent.books.page": "agent.reports.page",
    "agent.books.period": "agent.reports.period",
    "agent.books.records": "agent.reports.records",
    "agent.books.statement": "agent.reports.statement",
    "agent.books.tax": "agent.reports.tax",
    "agent.books.wording": "agent.reports.wording",
    "agent.cli.books": "agent.cli.reports",
    "agent.clock": "agent.plumbing.clock",
    "agent.config.doubts": "agent.config.percentages",
    "agent.config.doubts:doubts": "agent.config.percentages:percent_warnings",
    "agent.config.doubts:refuse_doubts": "agent.config.percentages:refuse_likely_percentages",
    "agent.config.normalize:read_symbol": "agent.config.market_names:read_symbol",
    "agent.config.spelling": "agent.config.normalize",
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
    "agent.daemon.audience": "agent.daemon.group",
    "agent.daemon.audience:Audience": "agent.daemon.group:QuoteDispatcher",
    "agent.daemon.audience:Member": "agent.daemon.group:Subscriber",
    "agent.daemon.control": "agent.daemon.commands",
    "agent.daemon.control:REMEMBERED_COMMANDS": "agent.core.engine:REMEMBERED_COMMANDS",
    "agent.daemon.counterpart": "agent.daemon.settlement",
    "agent.daemon.counterpart:Counterpart": "agent.daemon.settlement:ExecutorClient",
    "agent.daemon.crowd": "agent.daemon.group",
    "agent.daemon.crowd:Crowd": "agent.daemon.group:PositionGroup",
    "agent.daemon.identity": "agent.daemon.startup",
    "agent.daemon.identity:Identity": "agent.daemon.startup:InstanceGuard",
    "agent.daemon.live": "agent.daemon.runner",
    "agent.daemon.live:NAP_S": "agent.daemon.runner:SUSPENDED_S",
    "agent.daemon.market_watch": "agent.daemon.market_limits",
    "agent.daemon.market_watch:MarketWatch": "agent.daemon.market_limits:LimitsUpdater",
    "agent.daemon.news": "agent.daemon.notifications",
    "agent.daemon.news:News": "agent.daemon.notifications:NotificationHooks",
    "agent.daemon.outbound": "agent.daemon.runner",
    "agent.daemon.outbound:Outbound": "agent.daemon.runner:LiveRuntime",
    "agent.daemon.quotes:Heard": "agent.daemon.quotes:MissedQuotes",
    "agent.daemon.settlement:Repeats": "agent.daemon.settlement:ResendQueue",
    "agent.daemon.start": "agent.daemon.startup",
    "agent.daemon.start:Start": "agent.daemon.startup:StartupCheck",
    "agent.daemon.timekeeper": "agent.daemon.group",
    "agent.daemon.timekeeper:Timekeeper": "agent.daemon.group:DeadlineScheduler",
    "agent.errors": "agent.core.errors",
    "agent.executor.agreement": "agent.executor.ownership",
    "agent.executor.agreement:Agreement": "agent.executor.ownership:OrderOwnership",
    "agent.executor.cap": "agent.executor.risk",
    "agent.executor.cap:Cap": "agent.executor.risk:RiskLimits",
    "agent.executor.cap:KEPT_MANDATES": "agent.executor.risk:KEPT_LIMITS",
    "agent.executor.cap:Mandate": "agent.executor.risk:TradingLimit",
    "agent.executor.cap:Room": "agent.executor.risk:Headroom",
    "agent.executor.collar:DENT_US": "agent.executor.collar:IMPACT_US",
    "agent.executor.collar:Dent": "agent.executor.collar:OwnImpact",
    "agent.executor.deposits": "agent.tables.deposits",
    "agent.executor.desk": "agent.executor.gateway",
    "agent.executor.desk:Desk": "agent._compat.executor:Desk",
    "agent.executor.desk:PAPER": "agent.executor.journal:PAPER",
    "agent.executor.exchange:Deferred": "agent.executor.exchange:RateLimitWait",
    "agent.executor.exchange:Informative": "agent.executor.exchange:MarketApi",
    "agent.executor.exchange:Rules": "agent.executor.exchange:MarketLimits",
    "agent.executor.exchange:Ticket": "agent.executor.exchange:OrderRequest",
    "agent.executor.exchange:Withheld": "agent.executor.exchange:SendAborted",
    "agent.executor.exchange:Withholding": "agent.executor.exchange:MarketApi",
    "agent.executor.exchanges.base:BAN_S": "agent.executor.exchanges.client:BAN_S",
    "agent.executor.exchanges.base:LONGEST_BAN_S": "agent.executor.exchanges.client:LONGEST_BAN_S",
    "agent.executor.exchanges.pacing": "agent.executor.exchanges.rate_limit",
    "agent.executor.exchanges.pacing:Pacer": "agent.executor.exchanges.rate_limit:RateLimiter",
    "agent.executor.exchanges.pacing:Rate": "agent.executor.exchanges.rate_limit:Bucket",
    "agent.executor.facts": "agent.executor.account",
    "agent.executor.facts:Facts": "agent.executor.account:MarketInfo",
    "agent.executor.facts:limits_note": "agent.executor.journal:limits_note",
    "agent.executor.gap": "agent.executor.risk",
    "agent.executor.gap:Gap": "agent.executor.risk:OrderSpacing",
    "agent.executor.intake": "agent.executor.gateway",
    "agent.executor.intake:MOST_FEE_CURRENCIES": "agent.executor.fill_reports:MOST_FEE_CURRENCIES",
    "agent.executor.intake:OrderIntake": "agent._compat.executor:Desk",
    "agent.executor.journal:Record": "agent.executor.journal:OrderRecord",
    "agent.executor.ledger": "agent.reports.ledger",
    "agent.executor.lifecycle": "agent.executor.journal",
    "agent.executor.lifecycle:ORDER_LIFE": "agent.executor.orders:CHILD_STATES",
    "agent.executor.lifecycle:OrderEvent": "agent.executor.orders:ChildEvent",
    "agent.executor.market": "agent.executor.sizing",
    "agent.executor.market:Market": "agent.executor.sizing:OrderSizer",
    "agent.executor.readiness": "agent.executor.preflight",
    "agent.executor.spending": "agent.executor.risk",
    "agent.executor.startup": "agent.executor.preflight",
    "agent.executor.startup:PROBE_DISTANCE": "agent.executor.preflight:TRIAL_DISTANCE",
    "agent.executor.teller": "agent.executor.balance_responder",
    "agent.executor.teller:Teller": "agent.executor.balance_responder:BalanceResponder",
    "agent.executor.tenancy": "agent.executor.session_lock",
    "agent.executor.tenancy:Tenancy": "agent.executor.session_lock:SessionLock",
    "agent.executor.tenancy:Tenant": "agent.executor.session_lock:LockHolder",
    "agent.executor.trader": "agent._compat.executor",
    "agent.executor.trader:ABSENCES": "agent.executor.evidence:AGREEING",
    "agent.executor.trader:ALERT_AFTER_S": "agent.executor.gateway:ALERT_AFTER_S",
    "agent.executor.trader:ALERT_EVERY_S": "agent.executor.gateway:ALERT_EVERY_S",
    "agent.executor.trader:ATTEMPTS": "agent.executor.order_manager:ATTEMPTS",
    "agent.executor.trader:BALANCE_AGAIN_S": "agent.executor.balance_responder:AGAIN_S",
    "agent.executor.trader:FEE_ROOM": "agent.executor.sizing:FEE_ROOM",
    "agent.executor.trader:LISTING_S": "agent.executor.evidence:FILLS_LAG_S",
    "agent.executor.trader:LOOKS_APART_S": "agent.executor.evidence:APART_S",
    "agent.executor.trader:LOOK_AGAIN_S": "agent.executor.sizing:LOOK_AGAIN_S",
    "agent.executor.trader:MAX_QUEUED": "agent.executor.order_manager:MAX_QUEUED",
    "agent.executor.trader:RELEASE_S": "agent.executor.evidence:BALANCE_LAG_S",
    "agent.executor.trader:TURN_S": "agent.executor.order_manager:TURN_S",
    "agent.hosts": "agent.plumbing.hosts",
    "agent.jitter": "agent.plumbing.jitter",
    "agent.journal.group": "agent.journal.group_commit",
    "agent.logs": "agent.plumbing.logs",
    "agent.mqtt.link": "agent.mqtt.session",
    "agent.mqtt.link:Link": "agent.mqtt.session:MqttSession",
    "agent.mqtt.link:Party": "agent.mqtt.session:SessionHandler",
    "agent.mqtt.mended": "agent.mqtt.patched_broker",
    "agent.mqtt.mended:MendedBroker": "agent.mqtt.patched_broker:PatchedBroker",
    "agent.mqtt.messages:Claim": "agent.mqtt.messages:OrderWatermark",
    "agent.mqtt.operator": "agent.mqtt.control",
    "agent.mqtt.private": "agent.mqtt.run_lock",
    "agent.mqtt.private:Claim": "agent.mqtt.run_lock:RunLock",
    "agent.mqtt.probe": "agent.mqtt.acl_check",
    "agent.mqtt.roundtrip": "agent.mqtt.acl_check",
    "agent.mqtt.roundtrip:Finding": "agent.mqtt.acl_check:AclFinding",
    "agent.mqtt.roundtrip:Verdict": "agent.mqtt.acl_check:AclVerdict",
    "agent.mqtt.sockets": "agent.mqtt.aiomqtt_internals",
    "agent.mqtt.wire": "agent.mqtt.encoder",
    "agent.mqtt.wire:Wire": "agent.mqtt.encoder:MessageEncoder",
    "agent.notify.courier": "agent.notify.delivery",
    "agent.notify.courier:Courier": "agent.notify.delivery:DeliveryWorker",
    "agent.notify.desk": "agent.notify.notifier",
    "agent.notify.desk:Desk": "agent.notify.notifier:Notifier",
    "agent.notify.faults": "agent.notify.alerts",
    "agent.notify.letters": "agent.notify.queue",
    "agent.notify.letters:Letter": "agent.notify.queue:Notification",
    "agent.notify.letters:Mailbox": "agent.notify.queue:NotificationQueue",
    "agent.notify.line": "agent.notify.worker_client",
    "agent.notify.line:line_to": "agent.notify.worker_client:worker_for",
    "agent.notify.office": "agent.notify.service",
    "agent.notify.office:Office": "agent.notify.service:NotificationService",
    "agent.notify.reporter": "agent.notify.notifier",
    "agent.notify.reporter:Reporter": "agent.notify.notifier:EngineObserver",
    "agent.notify.sender": "agent.notify.worker",
    "agent.notify.troubles": "agent.notify.alerts",
    "agent.notify.troubles:Trouble": "agent.notify.alerts:ActiveAlert",
    "agent.notify.troubles:Troubles": "agent.notify.alerts:AlertTracker",
    "agent.notify.words": "agent.notify.templates",
    "agent.output.meaning": "agent.output.config_summary",
    "agent.output.meaning:meaning": "agent.output.config_summary:summarize_config",
    "agent.output.reality": "agent.output.mode_labels",
    "agent.output.reality:Verdict": "agent.output.mode_labels:ModeLabel",
    "agent.paces": "agent.runtime.paces",
    "agent.plots": "agent.output.plots",
    "agent.plumbing.backoff:PerSecond": "agent.plumbing.repeats:PerSecond",
    "agent.process": "agent.plumbing.process",
    "agent.runtime.takings": "agent.runtime.proceeds",
    "agent.runtime.takings:Takings": "agent.runtime.proceeds:ProceedsCache",
    "agent.runtime:FLUSH_S": "agent.runtime.wiring:FLUSH_S",
    "agent.runtime:REPLAY_PATIENCE_S": "agent.runtime.wiring:REPLAY_PATIENCE_S",
    "agent.runtime:Runtime": "agent.runtime.wiring:Runtime",
    "agent.supervisor.books": "agent.supervisor.journals",
    "agent.supervisor.keys": "agent.supervisor.secrets",
    "agent.supervisor.parcel": "agent.supervisor.secrets",
    "agent.supervisor.part": "agent.supervisor.process",
    "agent.supervisor.part:Ending": "agent.supervisor.process:ExitStatus",
    "agent.supervisor.part:Part": "agent.supervisor.process:SupervisedProcess",
    "agent.tasks": "agent.plumbing.tasks",
    "agent.trading": "agent.config.trading",
    "agent.venues.stream:Heard": "agent.venues.stream:ParsedFrame",
    "agent.venues.via_ccxt.client:Failed": "agent.venues.via_ccxt.client:CcxtError",
    "agent.venues.via_ccxt.fence": "agent.venues.restricted_session",
    "agent.venues.via_ccxt.fence:Fence": "agent.venues.restricted_session:RestrictedSession",
    "agent.venues.via_ccxt.venue:LARGEST_PAGE": "agent.venues.via_ccxt.market:LARGEST_PAGE",
    "agent.venues.via_ccxt.venue:SMALL_PAGE": "agent.venues.via_ccxt.market:SMALL_PAGE",
    "agent.venues.vigil": "agent.venues.watchdog",
    "agent.venues.vigil:Vigil": "agent.venues.watchdog:FeedWatchdog",
    "agent.venues.web": "agent.venues.http",
    "agent.venues.web:Tap": "agent.venues.http:TrafficRecorder",
    "agent.web.view:RESULTS_SHOWN": "agent.web.horizons:RESULTS_SHOWN",
    "replay.page": "agent.output.page",
    "replay.read.columns:known_name": "agent.tables.words:known_name",
    "replay.read.delimited": "agent.tables.delimited",
    "replay.read.encodings": "agent.tables.encodings",
    "replay.read.evidence": "agent.tables.evidence",
    "replay.read.numbers:first_true": "agent.tables.numbers:first_true",
    "replay.read.numbers:looks_numeric": "agent.tables.numbers:looks_numeric",
    "replay.read.numbers:plainly_decimal": "agent.tables.numbers:plainly_decimal",
    "replay.read.numbers:rough_numbers": "agent.tables.numbers:rough_numbers",
    "replay.read.options": "agent.tables.options",
    "replay.read.structured": "agent.tables.structured",
    "replay.read.table": "agent.tables.table",
    "replay.read.time_columns": "agent.tables.time_columns",
    "replay.read.time_forms": "agent.tables.time_forms",
    "replay.read.times": "agent.tables.times",
    "replay.read.unpack:MAX_BYTES": "agent.tables.unpack:MAX_BYTES",
    "replay.read.unpack:MAX_PACKING": "agent.tables.unpack:MAX_PACKING",
    "replay.read.unpack:MAX_WORKBOOK_BYTES": "agent.tables.unpack:MAX_WORKBOOK_BYTES",
    "replay.read.unpack:SMALL_BYTES": "agent.tables.unpack:SMALL_BYTES",
    "replay.read.unpack:SUFFIXES": "agent.tables.unpack:SUFFIXES",
    "replay.read.unpack:as_utf8": "agent.tables.encodings:as_utf8",
    "replay.read.vocabulary": "agent.tables.vocabulary",
    "replay.read.words": "agent.tables.words",
    "replay.read.workbook": "agent.tables.workbook",
    "replay.read.zones": "agent.tables.zones",
    "replay.surprises": "replay.warnings",
    "replay.surprises:surprises": "replay.warnings:replay_warnings",
    "replay.ways": "replay.baselines",
    "replay.ways:Way": "replay.baselines:Method",
    "replay.ways:own_way": "replay.baselines:own_method",
    "replay.ways:simple_way": "replay.baselines:baseline",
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
    """Gives a module a `__getattr__` for the names that have left it.

    Python calls a module's `__getattr__` only for a name that it lacks, so today's names cost nothing more.
    """

    def look_up(name: str) -> Any:
        if name not in _LOST[module.__name__]:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _find(_LOST[module.__name__][name])

    vars(module)["__getattr__"] = look_up


class _Alias:
    """The loader of an old module, which puts the new one in its place."""

    def create_module(self, spec: ModuleSpec) -> None:
        """Asks for Python's plain module, which will do since it is thrown away."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _find(MOVED[module.__name__])


class _WithLostNames:
    """The loader of one of today's modules, which lets it answer for the names that it has lost."""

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
    """Installs the finder of old paths. It runs once, when the package is imported."""
    sys.meta_path.insert(0, _Finder())
    adopt("agent")


def adopt(package: str) -> None:
    """Lets a top-level package answer for its lost names, since its import may have begun before the finder came."""
    _answer_for_lost_names(sys.modules[package])
