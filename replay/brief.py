"""A replay's results in a few lines for a newcomer: the money, and TWAP beside it."""

from decimal import Decimal

from agent.core.money import ZERO, amount
from agent.core.plan import period_name
from replay import baselines
from replay.baselines import TWAP
from replay.run import Replay
from replay.summary import counted, history_lines, ways_of
from replay.tables import percent


def brief_lines(replay: Replay) -> list[str]:
    """The summary of a replay that has traded."""
    config, results, period = replay.config, replay.traded, period_name(replay.length_us)
    (given, obtained), ways = config.units, ways_of(replay, [TWAP])
    own, twap = (baselines.standing(ways[name]) for name in ("agent", TWAP))
    got, even = Decimal(own.proceeds), Decimal(twap.proceeds)
    converted = amount(sum((each.converted for each in results), ZERO), given)
    deal = f"Spending {converted}" if config.buying else f"Selling {converted}"
    best = "what the lowest price would buy" if config.buying else "the best price"
    lines = [
        f"{deal} over {counted(len(results), period)} brought {amount(got, obtained)} with this agent's "
        f"strategy `{config.strategy.name}`.",
        f"Doing so evenly over time (TWAP) would have brought {amount(even, obtained)}.",
        f"The agent got {amount(abs(got - even), obtained)} {'more' if got >= even else 'less'} "
        f"({abs(got / even - 1):.2%}). A gap like that can go either way.",
        f"In its worst {period} it got {percent(own.worst_share)} of {best}, and TWAP in its worst "
        f"{percent(twap.worst_share)}.",
        *replay.warnings,
        "",
        *history_lines(replay.history),
    ]
    if replay.history.synthetic:
        lines.append("These prices are made up, so they show how it works, and not what you would get.")
    if not replay.rested:
        lines.append("This compares only the timing. Live, the saving comes from paying the lower of two fees.")
    return [*lines, "To set up a job of your own, run `ota init`. `ota replay` without --brief shows what is proven."]
