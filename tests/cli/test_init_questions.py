"""`ota init` asks."""

from decimal import Decimal
from pathlib import Path

import pytest

from agent.cli.setup.answers import completed, config_of
from agent.cli.setup.questions import Interview
from agent.cli.setup.text import short_config
from agent.config import load_config
from agent.core.times import parse_time
from agent.output.config_summary import summarize_config
from agent.plumbing.clock import SimulatedClock
from tests.support.terminal import Terminal

NOW = parse_time("2027-03-10T12:00:00Z")


def test_a_miner_answers_on_a_terminal_and_mends_each_slip():
    with Terminal("init", "--config", "my miner.toml", env={"TZ": "Europe/Berlin"}) as terminal:
        for question, keys in [
            ("sell or buy?", "hold"),
            ("'hold' is not sell or buy. Do you want to sell or buy?", ""),
            ("needs an answer", "Sell"),
            ("Which coin", b"\xff\x1b[A\n"),
            ("is not a short name", ""),
            ("Which currency", "eur"),
            ("How much BTC", "100 USD"),
            ("not an amount of BTC", "balance"),
            ("reserve", "0,5"),
            ("paid in later", ""),
            ("By when?", "cal"),
            ("How often", "monthly"),
            ("which day of the month", "32"),
            ("from 1 to 31", ""),
            ("time of day", "5pm"),
            ("[Europe/Berlin]", ""),
            ("window", ""),
            ("every month?", ""),
            ("never sell below", "78 000"),
            ("added to the next", ""),
            ("one order", ""),
            ("between two orders", ""),
            ("exchange", 'kraken"\\n[executor]'),
            ("is not one of", "Kraken"),
            ("most BTC that it may sell in any 28 days", "4"),
            ("[2.5]", ""),
        ]:
            terminal.answer(question, keys)
        status, said = terminal.finish()
    assert status == 0
    assert "sell all the BTC in the account, less a reserve of 0.5 BTC, for EUR on kraken" in said
    assert "17:00 on the last day of each month, in the time zone Europe/Berlin" in said
    steps = [f"ota {step} --config 'my miner.toml'" for step in ("run --execute paper", "check", "run --execute live")]
    assert sorted(steps, key=said.index) == steps
    config = load_config(Path("my miner.toml"))
    assert (config.strategy.name, config.orders.settlement) == ("guarded", "confirmed")
    assert (config.position.deposits, config.position.limit_price, config.position.carry) == ("join", 78_000, True)
    assert (config.executor.max_quantity, config.paper.balance) == (4, Decimal("2.5"))


@pytest.mark.parametrize(("key", "expected"), [(b"\x03", 130), (b"\x04", 2)], ids=["Ctrl-C", "Ctrl-D"])
def test_leaving_writes_nothing(key, expected):
    Path("config.toml").write_text("# mine")
    with Terminal("init", "--force") as terminal:
        terminal.answer("sell or buy?", "buy")
        terminal.answer("Which coin", key)
        status, said = terminal.finish()
    assert status == expected and "nothing was written" in said.lower()
    assert Path("config.toml").read_text() == "# mine"


@pytest.fixture
def interview(monkeypatch, capsys):
    """Takes the answers with | between them, and gives the config and the causes that were shown."""

    def interview(typed):
        answers = typed.split("|")
        monkeypatch.setattr("builtins.input", lambda prompt: answers.pop(0))
        config = config_of(completed(Interview(SimulatedClock(NOW), "America/New_York").run()))
        assert answers == []
        return config, [line for line in capsys.readouterr().out.splitlines() if line.startswith("That cannot")]

    return interview


def test_a_saver(interview):
    config, causes = interview("buy|btc/eur|€100||calendar|week|Monday|8pm|europe/berlin|8 days|8 hours|y|||||kraken")
    assert (config.units, config.position.quantity, config.position.fee_included) == (("EUR", "BTC"), 100, True)
    horizon = config.horizon
    assert (horizon.on, horizon.at, horizon.timezone, horizon.window) == ("mon", "20:00", "Europe/Berlin", "8h")
    assert len(causes) == 1 and "longer than the shortest week" in causes[0]


def test_a_treasury_whose_limits_do_not_fit_is_asked_for_both_again(interview):
    config, causes = interview("sell|||25|date|31 March 2027|17:00|||0.5|soon|1 day|0.5|10 minutes|gemini")
    assert config.horizon.end.isoformat() == "2027-03-31T17:00:00-04:00"
    assert (config.orders.max_order, config.orders.min_gap, config.executor.max_quantity) == (Decimal("0.5"), "10m", 25)
    assert len(causes) == 2 and "soon" in causes[0] and "50 orders" in causes[1]


def test_a_deadline_that_has_passed_is_asked_for_again(interview):
    config, causes = interview("s|||1|date|2027-03-01|2027-03-10|9:00|UTC|date|2027-03-10 18:00+01:00||||gemini")
    assert config.horizon.end.isoformat() == "2027-03-10T18:00:00+01:00"
    assert ["has passed" in cause for cause in causes] == [True, True]


def test_a_length_and_a_balance_that_is_converted_once(interview):
    config, causes = interview("s|eth||all|1|no|length|1 year|30 days|no||||gemini|none|5|1|")
    assert (config.market.symbol, config.horizon.length, config.horizon.repeats) == ("ETH/USD", "30d", False)
    assert (config.executor.max_quantity, config.paper.balance) == (5, 6)
    assert len(causes) == 3 and "leaves nothing to convert" in causes[2]


def test_whoever_spends_the_balance_is_not_asked_about_the_fee(interview):
    config, causes = interview("buy|||balance|||length|7d|||||gemini|400|")
    assert causes == [] and "fee_included" not in short_config(config)
    assert "The fee is included" in " ".join(summarize_config(config, NOW))


def test_a_freelancer_says_what_must_arrive_and_by_the_28th(interview):
    config, causes = interview("sell||eur|3000 EUR|0.08|the 28th||||||||kraken")
    assert (config.position.target, config.position.quantity, causes) == (3000, Decimal("0.08"), [])
    assert (config.horizon.every, config.horizon.on) == ("month", 28)


def test_a_buyer_says_how_many_coins_and_by_which_date(interview):
    config, causes = interview("buy|||0.1 BTC|||date|the 28th|||95000|||kraken|20000|")
    assert (config.position.target, config.position.from_balance, config.position.limit_price) == (
        Decimal("0.1"),
        True,
        95_000,
    )
    assert config.horizon.end.isoformat() == "2027-03-29T00:00:00-04:00" and causes == []
