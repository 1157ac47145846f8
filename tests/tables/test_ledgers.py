"""Of a ledger, only the booked deposits of the position's coin are taken, and what is left out is named."""

from decimal import Decimal
from pathlib import Path

import pytest

from agent.core.errors import InputError
from agent.core.times import parse_time
from agent.tables.deposits import Deposit, read_deposit_file
from agent.tables.options import ReadOptions
from tests.tables.ledgers import LEDGERS

BOTH = [
    Deposit(parse_time("2026-01-15T06:00"), Decimal("0.5")),
    Deposit(parse_time("2026-01-17T06:00"), Decimal(".25")),
]


def read(text, coin="BTC", **options):
    Path("paid.csv").write_text(text)
    return read_deposit_file(Path("paid.csv"), coin, ReadOptions(**options))


def rows(header, *lines):
    return f"Date,{header}\n" + "".join(f"2026-01-{day},{line}\n" for day, line in enumerate(lines, 15))


@pytest.mark.parametrize("coin", ["BTC", "XBT", None])
@pytest.mark.parametrize("layout", LEDGERS)
def test_each_layout_gives_the_same_deposits(layout, coin):
    assert read(LEDGERS[layout], coin).deposits == BOTH


@pytest.mark.parametrize(
    ("layout", "coin", "total"),
    [("Coinbase", "USD", 1000), ("Gemini", "USD", 1000), ("Bitstamp, with units in the cells", "EUR", 900)],
)
def test_a_position_that_buys_takes_the_cash(layout, coin, total):
    assert read(LEDGERS[layout], coin).total == total


def test_it_says_what_it_took_and_what_it_left_out():
    assert read(LEDGERS["Binance's deposits"]).taken_as() == (
        "Deposits: 2 from paid.csv, 0.75 BTC in all, with time = Date(UTC) (dates, year first); zone = UTC, as the "
        "file states; amount = Amount; coin = Coin. Left out: 1 row: of WBTC; 1 row: Status is Pending."
    )


@pytest.mark.parametrize(
    ("text", "coin", "total"),
    [
        (rows("Type,Amount", "Staking reward,1", "Staking reward,2"), "ETH", "3"),
        (rows("Type,Amount", "payout,1", "pool fee,0.25"), "ETH", "0.75"),
        (rows("Type,Amount", "FPPS,1", "PPLNS,2"), "ETH", "3"),
        (rows("Amount (gwei)", "1500000000"), "ETH", "1.5"),
        (rows("Amount,Unit", "2000,sats", "0.5,BTC"), "BTC", "0.50002"),
        (rows("Amount", "1000", "2000"), "BTC", "3000"),
        (rows("Amount,Net Amount,Fee", "10,9,1"), "EUR", "9"),
        (rows("Text,Debit,Credit,Balance", 'rent,"1,000.00",,5.00', 'wages,,"2,500.00","2,505.00"'), "EUR", "2500"),
        (rows("BTC,ETH", "1,20", "2,30"), "ETH", "50"),
        (rows("Amount (PIV),Label", "4,a"), None, "4"),
        (rows("Amount,Currency", "4,USDT (TRC20)", "5,USDT (ETH)", "6,ETH"), "USDT", "9"),
        (rows("Amount,Pending", "4,false", "5,true"), "ETH", "4"),
        (rows("Amount,Paid", "4,yes", "5,no"), "ETH", "4"),
        (rows("Amount,Event", "4,Deposit", "5,Withdrawal"), "ETH", "4"),
        (rows("Amount,Wallet", "4,ETH", "5,DOGE"), "ETH", "4"),
    ],
)
def test_the_total_of_small_files(text, coin, total):
    assert read(text, coin).total == Decimal(total)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rows("Coin,Amount", "ETH,1", "DOGE,2"), "it has amounts of ETH, DOGE, and none of BTC"),
        (rows("Amount (ETH),Amount (USD)", "1,3000"), "are in ETH and USD, and the position converts BTC"),
        (rows("Amount", "$100.00"), r"it has amounts of \$, and none of BTC"),
        (rows("Coin,Amount", "BTC,1", ",2"), "line 3: it does not say which coin"),
        (rows("Type,Amount", "deposit,1", "wobble,2"), "line 3: .* the type 'wobble' is a deposit"),
        (rows("Type,Amount", "deposit,1", "payout,2"), "line 3: .* could be money that came or went"),
        (rows("Status,Amount", "done,1", "7,2", "done,1"), "line 3: .* whose Status is '7' was booked"),
        (
            rows("Side,Amount,Price", "buy,1,90000", "sell,2,91000"),
            "no booked deposit of BTC. Left out: 2 rows: a trade",
        ),
        (rows("Open,High,Low,Close,Volume", "1,3,1,2,70"), "no column is named as one of amounts"),
        (rows("Rig 1 earnings,Rig 2 earnings", "1,2"), "ambiguous which column .* --deposit-column"),
        (rows("Label,Value,Balance", "a,250000,250000", "b,120000,370000"), "look like satoshis"),
        (rows("Amount,Withdrawal Address", "1,addr"), "a list of withdrawals"),
        ("2026-01-15,1,DOGE\n2026-01-16,2,BTC\n", "no header"),
    ],
)
def test_what_is_not_surely_a_deposit_is_refused_with_the_cause(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_the_choices_for_reading_settle_what_is_ambiguous():
    text = "when;first;second\n01/02/2026 07:00;1.250;7\n"
    file = read(text, "EUR", price_column="first", date_order="dmy", decimal="comma", timezone="Europe/Berlin")
    assert file.deposits == [Deposit(parse_time("2026-02-01T06:00"), Decimal(1250))]


def test_choices_for_the_prices_leave_a_plain_file_as_it_is():
    choices = {"time_column": "2", "time_unit": "ms", "decimal": "comma", "borrowed": True}
    assert read("time,amount\n1768456800,1.250\n", **choices).deposits == [Deposit(BOTH[0].time_us, Decimal("1.25"))]


def test_of_several_lists_in_json_the_deposits_are_taken_or_the_remedy_is_named():
    paid = '[{"time": "2026-01-15", "amount": 0.5}]'
    assert read(f'{{"withdrawals": {paid.replace("0.5", "9")}, "deposits": {paid}}}').total == Decimal("0.5")
    with pytest.raises(InputError, match=r"several series \(onchain, lightning\); put the deposits into one list"):
        read(f'{{"onchain": {paid}, "lightning": {paid}}}')
