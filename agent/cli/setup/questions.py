"""The questions that `ota init` asks on a terminal."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from agent.cli.setup.answers import (
    Answers,
    check_not_over,
    config_of,
    has_its_own_zone,
    horizons_in_a_period,
    is_a_date_alone,
    misfit_now,
    positions_of,
    pretend_balance,
)
from agent.cli.setup.basket import check_minimums
from agent.cli.setup.deadlines import calendar_in, understood
from agent.cli.setup.terminal import choose, chosen, say, say_cause, until_valid
from agent.config import Config
from agent.config.market_names import bare, symbol_flag
from agent.config.numbers import read_percentage
from agent.config.split import MAX_PARTS, SHARE_STEP, percent
from agent.core.errors import InputError, excerpt
from agent.core.money import plain
from agent.output.config_summary import length_in_words
from agent.plumbing.clock import Clock
from agent.venues import venue_names
from agent.venues.symbols import advice_on_pair, advice_on_text, is_cash, is_pair_in_one_word, usual_name

NONE = "none"
LAST_ZONE = "Etc/GMT+12"  # a day that has ended there has ended everywhere
_YES_OR_NO = {"yes": True, "no": False}


class Interview:
    """The questions, and the answers so far.

    Each answer is tried at once with those before it, so that a bad one is asked for again on the spot.
    """

    def __init__(self, clock: Clock, machine_zone: str) -> None:
        self._clock, self._machine_zone, self._answers = clock, machine_zone, Answers()

    def run(self) -> Answers:
        """Asks the questions, and gives the answers. Raises EOFError or KeyboardInterrupt if the user leaves."""
        say("A few questions make a config. Enter takes the answer in brackets, and Ctrl-C leaves without writing.")
        self._ask_what()
        self._ask_how_much()
        self._until_it_holds(self._ask_when, self._check_not_over)
        self._ask_limit()
        self._until_it_holds(self._ask_rate, self._check_fit)
        venues = f"{', '.join(venue_names())}, or another such as ccxt:okx"
        self._ask("venue", f"On which exchange? It can be {venues}.")
        self._until_parts_are_large_enough()
        if self._config.position.from_balance:
            self._ask_about_the_balance()
        return self._answers

    @property
    def _config(self) -> Config:
        return config_of(self._answers)

    def _ask_what(self) -> None:
        self._take(side=choose("Do you want to sell or buy?", {"sell": "sell", "buy": "buy"}))
        verb = self._answers.side
        several = " To share the cash among several, list them, as in BTC, ETH." if verb == "buy" else ""
        if coins := until_valid(f"Which coin do you want to {verb}?{several}", "BTC", self._take_coins):
            question = "Which currency do you pay with?" if verb == "buy" else "Which currency do you want for it?"
            currency = until_valid(question, "USD", partial(self._take_currency, coins))
            if len(coins) > 1:
                self._ask_shares(coins, currency)

    def _take_coins(self, text: str) -> list[str]:
        """Reads the coins' names. A whole pair answers the next question too, and gives none."""
        text = re.sub(r"[A-Za-z][A-Za-z ]*\((\w+)\)", r"\1", bare(text).replace(" and ", ","))  # as in "Bitcoin (BTC)"
        if re.search("[-/_:]", text) and not re.search("[,;&]", text):
            self._take_pair(*symbol_flag(text, "[market] symbol").split("/"))
            return []
        words = [word for word in re.split("[,;&+ ]", text) if word] or [text]
        if glued := next(filter(is_pair_in_one_word, words), None):
            raise InputError(f"{excerpt(glued)!r} names a market; give the coin alone, or {advice_on_text(glued)}")
        coins = list(dict.fromkeys(_name(word, "BTC") for word in words))
        if len(coins) == 1 and is_cash(coins[0]):
            raise InputError(
                f"{coins[0]} is a currency. Name the coin here, such as BTC, and the currency next. If you do mean "
                f"{coins[0]}, write the whole pair, as in {coins[0]}/USDT"
            )
        if len(coins) > 1 and self._answers.side != "buy":
            raise InputError("a config sells one coin. Write one for each, and put them in one folder")
        if len(coins) > MAX_PARTS:
            raise InputError(f"a config buys at most {MAX_PARTS} coins")
        return coins

    def _take_currency(self, coins: list[str], text: str) -> str:
        if is_pair_in_one_word(text):
            raise InputError(f"{excerpt(text)!r} names a market; give the currency alone, such as EUR")
        currency = _name(text, "EUR")
        for coin in coins:
            self._take(symbol=f"{coin}/{currency}")
        return currency

    def _take_pair(self, coin: str, currency: str) -> None:
        if advice := advice_on_pair(symbol := f"{usual_name(coin)}/{usual_name(currency)}"):
            raise InputError(f"{symbol} is not a market; {advice}")
        self._take(symbol=symbol)

    def _ask_shares(self, coins: list[str], currency: str) -> None:
        """Asks for the share of each coin but the last, which gets what is left."""
        left, pairs = Decimal(1), []
        for index, coin in enumerate(coins[:-1]):
            others = coins[index + 1 :]
            even = max(SHARE_STEP, (left / (1 + len(others))).quantize(Decimal("0.0001"), "ROUND_DOWN"))
            question = (
                f"What percentage of the cash goes to {coin}? The rest goes to {excerpt(', '.join(others), 200)}."
            )
            share = until_valid(question, percent(even), partial(_share, most=left - len(others) * SHARE_STEP))
            left -= share
            pairs.append(f"{coin}/{currency}={percent(share)}")
        self._take(symbol=None, split=", ".join([*pairs, f"{coins[-1]}/{currency}={percent(left)}"]))

    def _until_parts_are_large_enough(self) -> None:
        """Asks for the amounts again while a part is too small. That is known only once the exchange is."""
        while True:
            try:
                return check_minimums(positions_of(self._answers))
            except InputError as error:
                say_cause(error)
            symbols = [each.market.symbol.split("/") for each in positions_of(self._answers)]
            self._take(quantity=None, keep=None, deposits=None, fee_included=False, max_order=None, min_gap=None)
            self._ask_shares([coin for coin, _ in symbols], symbols[0][1])
            self._ask_how_much()
            self._until_it_holds(self._ask_rate, self._check_fit)

    def _ask_how_much(self) -> None:
        config = self._config
        unit, verb = config.units.given, "spend" if config.buying else "sell"
        question = f'How much {unit} do you want to {verb} by each deadline? Give a number, or "balance" for all that '
        question += "the account holds."
        if config.basket is None:
            needed = config.units.obtained
            question += f" Or say how much {needed} you need to get, as in {0.1 if config.buying else 3000} {needed}."
        until_valid(question, None, self._take_amount)
        if target := self._config.position.target:
            question = (
                f"To get {plain(target)} {config.units.obtained}, it will {verb} as little as it can. What is the most "
                f"{unit} that it may {verb}?"
            )
            until_valid(question, "balance", self._take_quantity)
        if self._config.position.from_balance:
            self._ask("keep", f"How much {unit} should stay in the account as a reserve?", NONE)
            if not target:
                question = f"Should {unit} that is paid in later be converted by the same deadline? With no, it waits."
                self._take(deposits=choose(question, {"yes": "join", "no": None}, "yes"))
        elif config.buying:  # a balance always includes the fee
            question = "Does that include the exchange's fee, so that no more than that leaves the account?"
            self._take(fee_included=choose(question, _YES_OR_NO, "yes"))

    def _take_amount(self, text: str) -> None:
        """Takes an amount of what is given, or else as the target an amount that names the other currency."""
        try:
            self._take_quantity(text)
        except InputError as error:
            try:
                self._take(target=text if re.search(r"[^\d .,+-]", text) else "")
            except InputError:
                raise InputError(f"{error}{self._advice_on_currency(text)}") from None

    def _advice_on_currency(self, amount: str) -> str:
        """Sentences to follow an error, if the amount is in a currency that the market lacks."""
        currency, pair = usual_name(re.sub(r"[\d .,']", "", amount)), self._config.market.symbol.split("/")
        if not is_cash(currency) or currency in pair:
            return ""
        return (
            f". The market that you chose is priced in {pair[1]}. To trade in {currency}, leave with Ctrl-C, run "
            f"`ota init` again, and answer {currency} when it asks for the currency"
        )

    def _take_quantity(self, text: str) -> None:
        self._take(quantity="balance" if text.lower() in ("all", "everything") else text)

    def _ask_limit(self) -> None:
        config = self._config
        if config.basket is None:
            way = "buy above" if config.buying else "sell below"
            question = f"Is there a price that it must never {way}, even if it then misses the deadline?"
            self._ask("limit_price", question, NONE)
        has_limit, position = self._answers.limit_price is not None, config.position
        if config.horizon.repeats and not position.target and (has_limit or not position.from_balance):
            cause = "that price" if has_limit else "an empty account"
            question = f"If {cause} leaves something at a deadline, should that be added to the next?"
            self._take(carry=choose(question, _YES_OR_NO, "yes" if has_limit else "no"))

    def _ask_when(self) -> None:
        question = (
            'By when? Answer as in "month", "the 28th" or "Friday", or choose one of these:\n'
            "  calendar: by a deadline that comes each day, week, month or quarter\n"
            "  length: within some time from the start, such as 7 days\n"
            "  date: once, by one date"
        )
        until_valid(question, None, self._take_when)()

    def _take_when(self, text: str) -> Callable[[], None]:
        """Gives the questions that follow from the answer."""
        if calendar := calendar_in(text):
            self._take(**calendar)
            return self._ask_calendar
        return chosen({"calendar": self._ask_calendar, "length": self._ask_length, "date": self._ask_date}, text)

    def _ask_calendar(self) -> None:
        if self._answers.every is None:
            self._ask("every", "How often does the deadline come: each day, week, month or quarter?")
        every, has_day = self._config.horizon.every, self._answers.on is not None
        if every == "week" and not has_day:
            self._ask("on", "On which day of the week?", "Sunday")
        elif every != "day" and not has_day:
            month = "month" if every == "month" else "quarter's last month"
            self._ask("on", f'On which day of the {month}? Give 1 to 31, or "last".', "last")
        self._ask_time_of_day()
        self._ask_zone()
        self._ask("window", "Should it trade only in a window before the deadline? Give a length, such as 8h.", NONE)
        self._ask_repeat(f"Should it do so every {every}? With no, it stops after the next deadline.")

    def _ask_length(self) -> None:
        self._ask("length", "Within how long, such as 7 days or 12 hours?")
        length = self._answers.every or length_in_words(self._config.horizon.cycle_us or 0)
        self._ask_repeat(f"Should it begin again, with the whole amount, after each {length}?")

    def _ask_date(self) -> None:
        end = until_valid('By which date? Write it as year-month-day, or as in "the 28th".', None, self._take_date)
        if is_a_date_alone(end):
            self._ask_time_of_day()
        if not has_its_own_zone(end):
            self._ask_zone()

    def _take_date(self, text: str) -> str:
        text = understood(replace(self._answers, end=text), self._clock.now_us()).end or text
        latest = replace(
            self._answers,
            end=text,
            at="24:00" if is_a_date_alone(text) else None,
            timezone=None if has_its_own_zone(text) else LAST_ZONE,
        )
        check_not_over(config_of(latest), self._clock.now_us())
        self._take(end=text)
        return text

    def _ask_time_of_day(self) -> None:
        self._ask("at", "At what time of day? 24:00 is the end of the day.", "24:00")

    def _ask_zone(self) -> None:
        self._ask("timezone", "In which time zone, such as Europe/Berlin?", self._machine_zone)

    def _ask_repeat(self, question: str) -> None:
        self._take(once=not choose(question, _YES_OR_NO, "yes"))

    def _ask_rate(self) -> None:
        self._ask("max_order", f"What is the most {self._config.units.given} that one order may have?", NONE)
        # A gap that does not fit may be the largest order's fault, so both are then asked for again.
        question = "What is the least time between two orders, such as 10 minutes?"
        self._answers = replace(self._answers, min_gap=until_valid(question, NONE, self._gap))

    def _gap(self, text: str) -> str | None:
        gap = _unless_none(text)
        config_of(replace(self._answers, max_order=None, min_gap=gap))
        return gap

    def _ask_about_the_balance(self) -> None:
        config = self._config
        unit, verb = config.units.given, "spend" if config.buying else "sell"
        question = f"As a safeguard, real trading needs a cap. What is the most {unit} that it may {verb}"
        if horizons_in_a_period(config) == 1:
            question += " in all?"
        else:
            question += (
                f" in any {length_in_words(config.horizon.cycle_us or 0)}? That time can reach across a deadline, so "
                "give twice the most that you expect for one."
            )
        self._ask("max_quantity", question)
        question = f"For trying it on paper, how much {unit} should the pretend account hold?"
        self._ask("paper_balance", question, plain(pretend_balance(self._config)))

    def _check_not_over(self) -> None:
        check_not_over(self._config, self._clock.now_us())

    def _check_fit(self) -> None:
        if problem := misfit_now(self._config, self._clock.now_us()):
            raise InputError(problem)

    def _until_it_holds(self, ask: Callable[[], None], check: Callable[[], None]) -> None:
        """Asks again until the check passes. It is for questions whose answers can be wrong only together."""
        before = self._answers
        while True:
            ask()
            try:
                return check()
            except InputError as error:
                say_cause(error)
                self._answers = before

    def _ask(self, name: str, question: str, default: str | None = None) -> None:
        until_valid(
            question, default, lambda text: self._take(**{name: _unless_none(text) if default == NONE else text})
        )

    def _take(self, **changes: Any) -> None:
        answers = understood(replace(self._answers, **changes), self._clock.now_us())
        config_of(answers)
        self._answers = answers


def _name(text: str, example: str) -> str:
    if not re.fullmatch(r"[A-Z0-9.]{1,20}", name := usual_name(bare(text))):
        raise InputError(f"{excerpt(text)!r} is not a short name as the exchange lists it, such as {example}")
    return name


def _share(text: str, most: Decimal) -> Decimal:
    """A percentage, with or without its sign, that leaves something for the coins after it."""
    try:
        share = read_percentage(text) or read_percentage(f"{text}%")
    except ValueError:
        share = None
    if share is None or not SHARE_STEP <= share <= most:
        raise InputError(
            f"{excerpt(text)!r} is not a percentage, such as 70, that leaves something for the other coins"
        )
    return share.quantize(SHARE_STEP)


def _unless_none(text: str) -> str | None:
    return None if text.lower() in (NONE, "no", "n") else text
