"""What each column of a ledger, or of a list of deposits or payouts, is for."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from agent.tables.coins import KNOWN, Unit, unit_of
from agent.tables.deposit_kinds import FEE, TRUTH, Kind, is_booked, is_fee, kind_of
from agent.tables.numbers import rough_numbers, split_amount
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import Table, is_blank, mostly
from agent.tables.time_columns import TimeColumns, choose_time
from agent.tables.time_forms import looks_like_date, looks_like_time
from agent.tables.words import parse_name, word_set, words_of

_INCOMING = word_set("received receive incoming in input credit credited buy bought destination eingang haben")
_OUTGOING = word_set("sent send outgoing out debit sell sold spent origin withdrawal withdrawn ausgang soll")
_AMOUNTS = (  # from the least sure names to the surest
    word_set("value total sum size volume vol wert valor"),
    word_set("earnings earning earned reward rewards revenue income profit mined change ertrag 收益"),
    _INCOMING
    | word_set(
        "amount amt quantity qty deposit deposits deposited payout payouts paid payment betrag menge montant quantite "
        "importe monto cantidad quantidade importo bedrag kwota miktar сумма количество 数量 金额 金額 수량 금액"
    ),
)
_BALANCE = word_set("balance saldo solde kontostand 余额")
_COIN = word_set(
    "currency cur ccy coin asset symbol ticker token crypto cryptocurrency unit währung devise moneda moeda valuta "
    "валюта монета 币种 通貨"
)
_KIND = word_set("type subtype kind operation category purpose action side direction typ art tipo тип 类型")
_STATUS = word_set("status state confirmed statut estado stato статус 状态")
_DESCRIPTION = word_set("description desc details beschreibung")
_FILLER = word_set("transaction tx txn trx xactn operation entry ledger sub transfer payment payout deposit order code")
_WORTH = word_set("fiat native countervalue equivalent price rate cost basis then now worth other counter quote")
_NO_AMOUNT = (FEE | _BALANCE | _OUTGOING | _WORTH) | word_set(
    "hashrate hash share shares count id no number height block confirmations cumulative accumulated running unpaid "
    "pending estimated expected gain percent pct threshold address index"
)
_PLAIN_TIMES, _PLAIN_AMOUNTS = ("time", "timestamp", "date", "datetime"), ("amount", "quantity", "deposit")
_NO_UNITS = word_set("utc gmt net pps fpps pplns optional in out")


class DepositLayout(NamedTuple):
    """The columns of a table of deposits. All but the time and the amount may be missing."""

    time: TimeColumns
    amount: int
    unit: Unit | None  # as the amount's name states it
    coin: int | None
    outgoing: int | None  # what was given, where a table has both sides of a trade in one row
    kinds: list[int]
    description: int | None
    statuses: list[int]
    confirmations: int | None
    fee: int | None
    balance: int | None
    booking: int | None  # an id that a row gets only once it is booked, as in Kraken's ledger

    @property
    def indexes(self) -> list[int]:
        singles = self.coin, self.outgoing, self.description, self.confirmations, self.fee, self.balance, self.booking
        present = (index for index in singles if index is not None)
        return sorted({0, *self.time.indexes, self.amount, *self.kinds, *self.statuses, *present})


class _Column:
    """A column, with the words of its name apart from the unit that the name states."""

    def __init__(self, table: Table, index: int, coin: str | None) -> None:
        self.index, self.name, self.cells = index, table.names[index], table.sample[index]
        words = words_of(self.name)
        bracketed = [each.lower() for each in re.findall(r"[(\[]([A-Z]{2,6})[)\]]", self.name)]
        units = [w for w in words if w.upper() in (*KNOWN, coin) or (w in bracketed and w not in _NO_UNITS)]
        self.unit = unit_of(units[0]) if units else None
        self.words = frozenset(words) - set(units) - (set() if words == ["in"] or not units else {"in"})
        self.is_empty = all(map(is_blank, self.cells))
        self.is_numeric = mostly(self.cells, lambda cell: bool(split_amount(cell)) and not _is_a_date(cell))

    def is_named(self, words: frozenset[str]) -> bool:
        """Whether its name is one of the words, with nothing that makes it another thing's, as in "Account Type"."""
        return bool(self.words & words) and self.words <= words | _FILLER

    @property
    def holds_kinds(self) -> bool:
        """Whether, whatever its name, it labels some rows as deposits and others as something else."""
        labels = {cell for cell in self.cells if len(words_of(cell)) <= 4}
        kinds = set(map(kind_of, labels))
        has_others = Kind.WITHDRAWAL in kinds or Kind.TRADE in kinds or any(map(is_fee, labels))
        is_place = self.words & {"wallet", "account", "exchange", "source"}
        return has_others and bool(kinds & {Kind.DEPOSIT, Kind.PAYOUT, Kind.MINING}) and not is_place

    @property
    def holds_statuses(self) -> bool:
        """Whether it says if rows are booked: by its name, by its words, or as a flag such as "Cancelled"."""
        if self.is_empty or mostly(self.cells, looks_like_time):
            return False
        cells = {cell.lower() for cell in self.cells if not is_blank(cell)}
        if cells <= TRUTH.keys():
            return self.is_named(_STATUS) or (is_booked(self.name) is not None)
        return self.is_named(_STATUS) or all(len(cell) < 16 and is_booked(cell) is not None for cell in cells)

    @property
    def sureness(self) -> int:
        """How surely its name is that of the amounts, from 0 to 3."""
        if self.words & (_NO_AMOUNT | {"%"}) or self.words & _COIN - {"coin", "asset", "crypto", "token"}:
            return 0
        found = max((rank for rank, words in enumerate(_AMOUNTS, 1) if self.words & words), default=0)
        is_bare = self.words <= {"net", "gross"} and bool(self.words or self.unit)
        return 3 if is_bare else min(found, 1) if "total" in self.words else found


def _is_a_date(cell: str) -> bool:
    return looks_like_date(cell) and not cell.isdecimal()


def deposit_layout(table: Table, options: ReadOptions, coin: str | None) -> DepositLayout:
    """Chooses the columns. `coin` is the position's, if there is a position."""
    time = choose_time(table, options, _time_column(table, options))
    rest = [_Column(table, index, coin) for index in range(len(table.names)) if index not in time.indexes]
    texts = [each for each in rest if not (each.is_numeric or each.is_empty or mostly(each.cells, looks_like_time))]
    kinds = [each.index for each in texts if each.is_named(_KIND) or each.words == {"action", "desc"}]
    kinds = kinds or [each.index for each in texts if each.holds_kinds][:1]
    if (named := table.named(options.price_column, "--deposit-column")) is None:
        amount = _amount_column(table, rest, coin)
        _check_not_withdrawals(table, amount, kinds)
    else:
        amount = _Column(table, named, coin)

    def beside(words: frozenset[str]) -> int | None:
        found = (each for each in rest if each.is_numeric and each.words & words and not each.words & _WORTH)
        return next((each.index for each in found if each is not amount and each.unit in (None, amount.unit)), None)

    given = (each for each in rest if each.words & _OUTGOING and not each.words & (FEE | _WORTH) and each.is_numeric)
    return DepositLayout(
        time,
        amount.index,
        amount.unit,
        None if amount.unit and not amount.unit.exponent else _coin_column(amount, texts, coin),
        next((each.index for each in given if amount.words & _INCOMING), None),
        kinds,
        next((each.index for each in texts if each.is_named(_DESCRIPTION)), None),
        [each.index for each in rest if each.holds_statuses and each.index != amount.index],
        next((each.index for each in rest if each.words in ({"confirmations"}, {"conf"})), None),
        beside(FEE),
        beside(_BALANCE),
        table.names.index("txid") if {"txid", "refid"} <= set(table.names) else None,
    )


def _time_column(table: Table, options: ReadOptions) -> int | None:
    """The column that the user has chosen, or else one of times that has a plain name, or is the first of no names."""
    if options.time_column:
        return table.named(options.time_column, "--time-column")
    names = [name.lower() for name in table.names]
    plain = [names.index(name) for name in _PLAIN_TIMES if name in names] if any(names) else [0]
    return next((index for index in plain if mostly(table.sample[index], looks_like_time)), None)


def _amount_column(table: Table, rest: list[_Column], coin: str | None) -> _Column:
    numeric = [each for each in rest if each.is_numeric]
    if not any(table.names) or table.names[0].startswith("# "):  # a comment is no header
        if len(filled := [each for each in rest if not each.is_empty] or rest) == 1:
            return filled[0]
        if len(numeric) == 1 and not any(table.names):
            raise Unreadable(
                "it has no header to say what its other columns are. Add one, or if every row is a deposit, give "
                f"--deposit-column {numeric[0].index + 1}"
            )
    has_prices = any(parse_name(each.name).roles & {"close", "open"} for each in numeric)
    found = [each for each in numeric if each.sureness > has_prices]
    # Cells that are no amounts are then refused with their line.
    found = found or [each for each in rest if each.name.lower() in _PLAIN_AMOUNTS]
    if not found:
        listed = table.listed([each.index for each in numeric])
        advice = f". If one of {listed} has them, name it with --deposit-column" * bool(numeric)
        raise Unreadable(f"no column is named as one of amounts that were paid in{advice}")
    ours = [each for each in found if not each.unit or each.unit.is_of(coin or "BTC")]
    if not ours and coin:
        units = " and ".join(dict.fromkeys(each.unit.coin for each in found if each.unit))
        raise Unreadable(
            f"its amounts, in {table.listed([each.index for each in found])}, are in {units}, and the position "
            f"converts {coin}"
        )

    def rank(column: _Column) -> tuple[int, ...]:
        name = column.name.lower()
        plain = len(_PLAIN_AMOUNTS) - _PLAIN_AMOUNTS.index(name) if name in _PLAIN_AMOUNTS else 0
        is_worth = bool(column.unit) and (column.words <= {"value"}) and len(found) > 1 and column.sureness < 3
        return bool(column.unit) and not is_worth, column.sureness, "net" in column.words, len(column.words) < 2, plain

    candidates = ours or found
    best = [each for each in candidates if rank(each) == max(map(rank, candidates))]
    parts = [each for each in candidates if each.sureness == best[0].sureness and each.unit == best[0].unit]
    best = [each for each in candidates if "total" in each.words and _adds_up(each, parts)][:1] or best
    if len(best) > 1:
        listed = table.listed([each.index for each in best])
        raise Unreadable(f"it is ambiguous which column has the amounts: {listed}. Choose one with --deposit-column")
    return best[0]


def _adds_up(total: _Column, parts: list[_Column]) -> bool:
    """Whether a column is the sum of several others, as a pool's reward is of its kinds."""
    whole, *others = (np.nan_to_num(rough_numbers(each.cells)) for each in (total, *parts))
    return len(parts) > 1 and total not in parts and bool(whole.any()) and np.allclose(whole, sum(others), 1e-4, 0)


def _check_not_withdrawals(table: Table, amount: _Column, kinds: list[int]) -> None:
    header = " ".join(table.names).lower()
    if "withdraw" in header and "deposit" not in header and not kinds and not amount.words & _INCOMING:
        raise Unreadable(
            "its header is that of a list of withdrawals. If they were paid into the position's account, give "
            f"--deposit-column {amount.index + 1}"
        )


def _coin_column(amount: _Column, texts: list[_Column], coin: str | None) -> int | None:
    """The column that says what the amounts are in: by its name, or else by holding names of coins."""
    own = amount.words | (_INCOMING if amount.words & _INCOMING else set())

    def holds_coins(column: _Column) -> bool:
        return mostly(column.cells, lambda cell: unit_of(cell).coin in (*KNOWN, coin))

    def rank(column: _Column) -> tuple[bool | int, ...]:
        others = column.words - _COIN - _FILLER - {"type", "name"}
        is_next = column.index == amount.index + 1
        is_its_own = bool(column.words & own - _FILLER)
        return is_its_own, not others, holds_coins(column), is_next, -abs(column.index - amount.index)

    foreign = (FEE | _WORTH | _OUTGOING | _INCOMING | word_set("to address network chain pair issuer")) - own
    found = [each for each in texts if (each.words & _COIN or holds_coins(each)) and not each.words & foreign]
    found = [
        each for each in found if each.words & _COIN or not each.words & (_DESCRIPTION | {"note", "notes", "label"})
    ]
    return max(found, key=rank).index if found else None


def looks_like_satoshis(amounts: list[Decimal]) -> bool:
    return all(amount >= 500 and amount == int(amount) for amount in amounts)
