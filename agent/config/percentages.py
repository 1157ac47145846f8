"""Shares that are allowed, but so large that their owner most likely meant a percentage."""

from decimal import Decimal

from agent.config.sections import Config
from agent.core.errors import InputError
from agent.core.money import plain

# The least share that is doubted. Each lies above what is in real use, and at or below the usual figures in percent.
DOUBTED_FROM = {
    "market.fee": Decimal("0.025"),
    "market.maker_fee": Decimal("0.025"),
    "paper.fee": Decimal("0.025"),
    "orders.slippage": Decimal("0.1"),
    "paper.slippage": Decimal("0.05"),
    "executor.collar": Decimal("0.1"),
    "strategy.tolerance": Decimal("0.25"),
    "feed.max_jump": Decimal("0.5"),
}


def percent_warnings(config: Config) -> list[str]:
    """One sentence for each such share. One that was written with a percent sign is never doubted."""
    found = []
    for name, least in DOUBTED_FROM.items():
        section, key = name.split(".")
        share = Decimal(str(getattr(getattr(config, section), key) or 0))
        if share < least or name in config.percentages:
            continue
        if share > 10**6:  # it has no sensible reading as a percentage
            found.append(f'[{section}] {key} = {share:.3g} sets no limit at all. If you mean that, write "1000000%".')
            continue
        written, taken = plain(share), plain(share * 100)
        found.append(
            f"[{section}] {key} = {written} is taken as {taken}%. "
            f'If you mean {written}%, write "{written}%". If you do mean {taken}%, write "{taken}%".'
        )
    return found


def refuse_likely_percentages(config: Config) -> None:
    """Refuses a config that has such a share. It is for a start with real money."""
    if found := percent_warnings(config):
        raise InputError(f"will not trade real money until this is settled in the config: {' '.join(found)}")
