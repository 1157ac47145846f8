"""Keys that are set and have no effect.

A key that only another command reads is not among them, since one config serves `run`, `execute` and `replay`. The
exceptions are those that a user would expect to change the result.
"""

from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from agent.config.sections import Config
from agent.core.strategies import OWN, STRATEGIES, Basis, Strategy
from agent.core.terms import StrategyTerms
from agent.mqtt.settings import EMBEDDED
from agent.plumbing.notices import warn

KIND = "keys without effect"
_PAPER_COSTS = "paper.fee paper.slippage paper.partial_chance paper.seed"


class _Rule(NamedTuple):
    applies: object
    keys: str  # separated by spaces
    why: str
    because_of: str = ""  # the key whose value makes it so


def ignored(config: Config, flagged: Collection[str] = ()) -> list[str]:
    """One sentence for each key that no command would use. `flagged` are the keys that flags have set: one that sets a
    part of the file aside, as `--broker none` does, is meant to."""
    said: dict[str, str] = {}
    for rule in (*_strategy_rules(config), *_other_rules(config)):
        for name in _stated(config, rule):
            if name in flagged or rule.because_of not in flagged:
                said.setdefault(name, f"{_shown([name])} is ignored, since {rule.why}.")
    return list(said.values())


def report_ignored(config: Config, command: Literal["replay", "study"], *, has_speed: bool = False) -> None:
    """Warns of the keys that this command alone ignores. `load_config` has reported the others."""
    for rule in _replay_rules(config, has_speed) if command == "replay" else _study_rules(config):
        if names := _stated(config, rule):
            warn(f"{_shown(names)} {'is' if len(names) == 1 else 'are'} ignored {rule.why}.")


def _stated(config: Config, rule: _Rule) -> list[str]:
    return [name for name in rule.keys.split() if name in config.stated] if rule.applies else []


def _shown(names: list[str]) -> str:
    """The names of keys of one section, as "[paper] fee and seed"."""
    *others, last = (name.split(".")[1] for name in names)
    return f"[{names[0].split('.')[0]}] {', '.join(others)}{' and ' if others else ''}{last}"


class _RecordingOptions:
    """Options that note whether a strategy's rule asks for `smooth`."""

    tolerance = consistency = None
    asked = False

    @property
    def smooth(self) -> bool:
        self.asked = True
        return False


def _smooths(kind: Strategy) -> bool:
    kind.rule(Basis(1.0, 2.0, 1.5, 0.5, False), options := _RecordingOptions())
    return options.asked


def _strategy_rules(config: Config) -> Iterator[_Rule]:
    strategy, method = config.strategy, config.prediction.method
    for keys, uses in (
        ("strategy.tolerance strategy.consistency", lambda kind: kind.uses_band),
        ("strategy.pace strategy.pace_file", lambda kind: kind.paced and kind is not OWN),
        ("strategy.smooth", _smooths),
    ):
        if not config.stated.isdisjoint(keys.split()):
            users = " or ".join(name for name, kind in STRATEGIES.items() if uses(kind))
            why = f"it is for {users}, and the strategy is {strategy.name}"
            yield _Rule(not uses(strategy.kind), keys, why, "strategy.name")
    why = f'pace = "{strategy.pace}" is built in, and names no class of that file'
    yield _Rule(strategy.pace_in_use and not strategy.has_own_pace, "strategy.pace_file", why, "strategy.pace")
    why = f'name = "{strategy.name}" is built in, and names no class of that file'
    yield _Rule(not strategy.is_own, "strategy.file", why, "strategy.name")
    why = "they are for a strategy or a pace of your own, and neither is in use"
    yield _Rule(not strategy.own_class, "strategy.parameters", why, "strategy.name")
    why = "nothing changes the answers of a strategy of your own"
    yield _Rule(strategy.is_own, "strategy.max_robustness", why)
    yield _Rule(strategy.distrust != "learn", "strategy.seed", 'only distrust = "learn" draws', "strategy.distrust")
    why = 'there is no prediction with [prediction] method = "none"'
    yield _Rule(method == "none", "strategy.tolerance strategy.consistency strategy.smooth", why, "prediction.method")
    has_target = config.position.target is not None
    yield _Rule(
        has_target and method not in ("none", "volatility"),
        "prediction.method prediction.value",
        "a target uses no prediction",
    )
    chosen = strategy.distrust not in (1, StrategyTerms().distrust)  # `ota init` writes the default into every config
    yield _Rule(chosen and strategy.is_own, "strategy.distrust", "it is for our strategies", "strategy.name")
    yield _Rule(method == "none" and chosen and not strategy.kind.paced, "strategy.distrust", why, "prediction.method")
    why = f"with a target, only guarded has a use for it, and the strategy is {strategy.name}"
    yield _Rule(has_target and chosen and not strategy.kind.paced, "strategy.distrust", why)
    yield _Rule(
        not (config.uses_prediction or has_target) and method not in ("none", "volatility"),
        "prediction.value" if method == "fixed" else "prediction.method",
        f"{strategy.name} uses a prediction only with [strategy] tolerance",
        "strategy.name",
    )


def _other_rules(config: Config) -> Iterator[_Rule]:
    mqtt, executor, horizon = config.mqtt, config.executor, config.horizon
    why = "end gives a single horizon; for several, set length or every in place of end"
    yield _Rule(horizon.end and horizon.repeat, "horizon.repeat", why, "horizon.end")
    yield _Rule(mqtt.url != EMBEDDED, "mqtt.embedded_port", 'url is not "embedded"', "mqtt.url")
    why = "the connection is not encrypted; for TLS, url must begin with mqtts:// or wss://"
    yield _Rule(not mqtt.address.tls, "mqtt.ca_file mqtt.cert_file mqtt.key_file", why, "mqtt.url")
    yield _Rule(not mqtt.username, "mqtt.password_file", "there is no username")
    if not executor.mqtt_username:  # whose password always comes from the variable
        yield _Rule(not mqtt.username, "mqtt.password_env", "there is no username")
        yield _Rule(mqtt.password_file, "mqtt.password_env", "password_file is read in its place")
    yield _Rule(executor.key_file, "executor.key_env", "key_file is read in its place")
    yield _Rule(executor.secret_file, "executor.secret_env", "secret_file is read in its place")
    yield _Rule(config.notify.urls_file, "notify.urls_env", "urls_file is read in its place")
    yield _Rule(config.notify.heartbeat_file, "notify.heartbeat_env", "heartbeat_file is read in its place")
    yield _Rule(config.notify.level != "trades", "notify.digest_every", 'only level = "trades" has digests')
    yield _Rule(executor.max_quantity is None, "executor.period", "there is no max_quantity for it to apply to")
    yield _Rule(not config.record.ticks_dir, "record.max_mb", "nothing is recorded without ticks_dir")
    yield _Rule(config.web.hosts and not config.web.listen, "web.hosts", "there is no dashboard without listen")
    yield _Rule(not config.paper.partial_chance, "paper.seed", "nothing is drawn without partial_chance")
    why = "no order rests without [orders] resting = true"
    yield _Rule(not config.orders.resting, "orders.rest_for market.maker_fee", why, "orders.resting")
    why = 'it is for [position] quantity = "balance"'
    yield _Rule(not config.position.from_balance, "paper.balance paper.deposits_file", why, "position.quantity")


def _messages_rules(config: Config, where: str) -> Iterator[_Rule]:
    why = f"in {where}, where no program's messages are read"
    is_unsaid = config.prediction.method == "mqtt" and where != "a replay"  # a replay says it among its results
    yield _Rule(is_unsaid, "prediction.method", f"{why}, so there is no prediction")
    yield _Rule(config.strategy.pace_in_use == "mqtt", "strategy.pace", why)


def _replay_rules(config: Config, has_speed: bool) -> Iterator[_Rule]:
    yield _Rule(config.orders.settlement != "confirmed", _PAPER_COSTS, "in a replay without --paper")
    for_local_feed = (config.market.ws_url or "").startswith("ws://127.0.0.1:")  # as `ota init --demo` writes it
    yield _Rule(not has_speed and not for_local_feed, "web.listen", "in a replay without --speed")
    yield from _messages_rules(config, "a replay")


def _study_rules(config: Config) -> Iterator[_Rule]:
    yield _Rule(True, _PAPER_COSTS, "in a study, which fills at the quoted price; `ota replay --paper` has the costs")
    why = "in a study, since the ways that it compares have no such limit; `ota replay` keeps to it"
    yield _Rule(True, "orders.max_order orders.min_gap", why)
    why = "in a study, where every order takes the quoted price; `ota replay --paper` simulates resting orders"
    yield _Rule(config.orders.resting, "orders.resting orders.rest_for", why)
    why = "in a study, which converts one quantity in each horizon; `ota replay` follows it"
    yield _Rule(True, "position.target position.limit_price position.carry", why)
    why = "in the paper's experiments, whose horizons are of one length and follow each other without a gap"
    calendar = "horizon.every horizon.on horizon.at horizon.timezone horizon.window"
    yield _Rule(True, calendar, f"{why}. The comparison with TWAP keeps to the calendar")
    yield from _messages_rules(config, "a study")
