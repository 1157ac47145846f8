"""How a replay's choices for reading files reach its file of deposits."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError
from agent.executor.paper_account import READING_KEYS, configured_deposits, deposit_options

if TYPE_CHECKING:
    from agent.tables.options import ReadOptions


def with_deposit_options(config: Config, of_prices: "ReadOptions", column: str | None) -> Config:
    """The config, with the choices for the prices in those keys for its deposits that it leaves out."""
    paper = config.paper
    if not paper.deposits_file:
        if column:
            raise InputError("--deposit-column has no use without a file of deposits")
        return config
    lent = of_prices.lent()
    keys = {key: getattr(paper, key) or getattr(lent, name) for name, key in READING_KEYS.items()}
    return replace(config, paper=replace(paper, **keys | {"deposits_column": column or paper.deposits_column}))


def deposit_notes(configs: Iterable[Config]) -> list[str]:
    """What is taken from the files of deposits that some configs name, each said once."""
    alike = {
        (made.paper.deposits_file, made.terms.units.given, deposit_options(made)): made
        for made in configs
        if made.position.from_balance
    }
    files = map(configured_deposits, alike.values())
    return [file.taken_as() for file in files if file]
