"""An outcome that the operator enters by hand."""

import contextlib
import json
from decimal import Decimal

import pytest

from agent.core.errors import InputError
from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.executor.main import resolve_by_hand
from agent.output.trades import trades_in
from tests.support import config
from tests.support.orders import order


def resolve(quantity, unit=""):
    """A purchase for 500 USD, which traded at 100."""
    settings, sent = config('agent.state_dir = "state"'), order(side="buy", quantity="500")
    with contextlib.closing(ExecutorJournal(settings.agent.executor_journal_path)) as journal:
        journal.save(OrderRecord(sent["id"], json.dumps(sent).encode(), "gemini", "sent", 0, Decimal(500)))
    return resolve_by_hand(settings, sent["id"], Decimal(quantity), Decimal(100), unit=unit)


@pytest.mark.parametrize(
    ("quantity", "unit", "cash"), [("497", "", 497), ("4.97", "BTC", 497), ("4", "USD", 4), ("0", "", 0)]
)
def test_a_purchase_is_stored_in_cash(quantity, unit, cash):
    assert resolve(quantity, unit) == f"{cash} of its 500 USD has traded"


@pytest.mark.parametrize(
    ("quantity", "unit", "problem"),
    [("4.97", "", "write 4.97BTC if"), ("1", "ETH", "counted in USD"), ("5.1", "BTC", "from 0 to 500 USD")],
)
def test_a_figure_that_could_be_coins_or_cannot_be_right_is_refused(quantity, unit, problem):
    with pytest.raises(InputError, match=problem):
        resolve(quantity, unit)


def test_it_is_dated_when_the_order_was_sent_and_has_no_fee_yet():
    resolve("4.97", "BTC")
    with contextlib.closing(
        ExecutorJournal(config('agent.state_dir = "state"').agent.executor_journal_path)
    ) as journal:
        (trade,) = trades_in((record.payload, record.report) for record in journal.all())
    assert (trade.time_us, trade.coins, trade.cash, trade.fees_known) == (0, Decimal("4.97"), 497, False)
