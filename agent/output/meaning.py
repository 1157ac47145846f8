"""A config in the words of its owner, so that a slip is seen before it trades."""

from agent.config import Config
from agent.core.money import plain


def meaning(config: Config, now_us: int) -> list[str]:
    """Sentences that say what is converted, how much, where and by when, if the daemon first starts at `now_us`."""
    amount = "the balance of" if config.position.from_balance else plain(config.position.quantity)
    return [f"It will {'spend' if config.buying else 'sell'} {amount} {config.units[0]} on {config.market.venue}."]
