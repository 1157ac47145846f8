"""What `ota init` says after the config's meaning: what it assumed, what may surprise, and what to run next."""

import shlex
from importlib.resources import files
from pathlib import Path

from agent.cli.setup.answers import NOT_RESTING, Answers, horizons_in_a_period, is_a_date_alone, misfit_now, needed_cap
from agent.config import DEFAULT_PATH, Config
from agent.output.config_summary import amount_in_words, length_in_words
from agent.venues import load_venue, venue_names
from agent.venues.symbols import advice_on_pair


def assumptions(answers: Answers, config: Config) -> list[str]:
    """Sentences on the answers that flags left out, where the default could be mistaken for a choice."""
    assumed = []
    if answers.side is None and answers.split is None:
        assumed.append("It sells, since no --side was given. To spend cash on a coin, give --side buy.")
    if answers.quantity is None and answers.target is None:
        assumed.append(f"No --quantity was given, so it is {amount_in_words(config.position.quantity, config)}.")
    if answers.end is not None and answers.at is None and is_a_date_alone(answers.end):
        assumed.append("A date alone means the midnight at which that day begins. For its end, add --at 24:00.")
    return assumed


def cautions(config: Config, now_us: int) -> list[str]:
    found, market, position, cap = [], config.market, config.position, config.executor.max_quantity
    usual = load_venue(market.venue, market.symbol).usual_symbol
    if market.symbol == "BTC/USD" != usual:
        found.append(
            f"The main market for bitcoin on {market.venue} is {usual}. `ota check` tries whether it has yours."
        )
    for symbol in dict(config.basket.shares) if config.basket else [market.symbol]:
        if advice := advice_on_pair(symbol):
            found.append(f"{market.venue} is unlikely to have the symbol {symbol}; {advice}.")
    if cap and not position.from_balance and cap < (enough := position.quantity * horizons_in_a_period(config)):
        found.append(
            f"The cap's period can span two horizons, so a cap under {amount_in_words(enough, config)} will hold "
            "orders back."
        )
    elif cap and not position.from_balance and cap < (enough := needed_cap(config)):
        found.append(f"With a cap under {amount_in_words(enough, config)}, what is carried over may have to wait.")
    if cause := NOT_RESTING.get(market.venue):
        found.append(f"No order rests in the book on {market.venue}, since {cause}.")
    elif config.orders.resting:
        found.append(
            "Live, both fees are read from the account. On paper and in a replay, orders rest only once you have "
            "entered yours under [market], as fee and maker_fee. `ota check` shows them."
        )
    if problem := misfit_now(config, now_us):
        found.append(f"`ota run` would refuse to start it now. {problem}")
    return found


def safeguards(config: Config) -> list[str]:
    """The two settings that the answers did not state, but that running needs."""
    said, cap, balance = [], config.executor.max_quantity, config.paper.balance
    if cap:
        period = f"in any {length_in_words(config.horizon.cycle_us or 0)}" if config.horizon.repeats else "in all"
        said.append(f"As a safeguard, the executor trades at most {amount_in_words(cap, config)} {period}.")
    if balance:
        said.append(f"On paper, the account holds {amount_in_words(balance, config)} whenever a horizon opens.")
    return said


def next_steps(path: Path, config: Config) -> list[str]:
    flag, venue, executor = _config_flag(path), config.market.venue, config.executor
    steps = [
        "See what it would bring at today's price, and then try it on live prices with pretend trades:",
        f"  ota plan --today{flag}",
        f"  ota run --execute paper{flag}",
    ]
    if venue not in (tradable := tradable_venues()):
        return [*steps, f"Real trading works on {', '.join(tradable)}, and not on {venue}."]
    cap = "" if executor.max_quantity else " set [executor] max_quantity, the most that it may trade, and"
    return [
        *steps,
        f"To trade for real,{cap} put the exchange's API key in {executor.key_env} and its secret in "
        f"{executor.secret_env}. Change [agent] id too if it has run on paper, or a horizon that closed there counts "
        "as done. Then run:",
        f"  ota check{flag}",
        f"  ota run --execute live{flag}",
    ]


def demo_steps(path: Path) -> list[str]:
    return [
        "Its prices are made up, and nothing reaches an exchange. Run each of these in a terminal of its own:",
        "  ota feed",
        f"  ota run --execute paper{_config_flag(path)}",
        "`ota demo` does the same as one command, with no config.",
    ]


def tradable_venues() -> list[str]:
    """The venues that have an adapter. They are told by the adapters' files, since importing them takes seconds."""
    adapters = files("agent.executor") / "exchanges"
    return [name for name in venue_names() if (adapters / f"{name}.py").is_file()]


def _config_flag(path: Path) -> str:
    return "" if path == DEFAULT_PATH else f" --config {shlex.quote(str(path))}"
