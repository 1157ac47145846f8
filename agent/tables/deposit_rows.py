"""Which rows of a table are booked deposits of one coin. Every other row is counted with its reason, or refused."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from agent.core.errors import excerpt
from agent.core.money import LARGEST_AMOUNT, ZERO
from agent.tables.coins import Unit, unit_of
from agent.tables.deposit_columns import DepositLayout, looks_like_satoshis
from agent.tables.deposit_kinds import TRUTH, Kind, is_booked, is_fee, kind_of, paid_in
from agent.tables.numbers import exact_number, mark_of, split_amount
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import Table, is_blank, is_hollow
from agent.tables.words import begins_a_total, parse_name

USUAL_COIN = "BTC"  # of the default market


@dataclass(slots=True)
class Row:
    """A row of the table, with what has been learnt of it."""

    number: int
    is_negative: bool = False
    unit: Unit | None = None
    text: str = ""  # its type, or else its description
    kind: Kind | None = None
    amount: Decimal = ZERO


class Selection:
    """The rows that are deposits or fees on them, and what was done with the others."""

    def __init__(
        self,
        table: Table,
        layout: DepositLayout,
        cells: Mapping[int, list[str]],
        options: ReadOptions,
        coin: str | None,
    ) -> None:
        self._table, self._layout, self._cells, self._options = table, layout, cells, options
        self._written, self._dates = cells[layout.amount], cells[layout.time.date[0]]
        self._is_plain = len(table.names) == len(layout.time.indexes) + 1
        self.skipped, self.remarks = Counter(table.skipped), list[str]()
        self.rows = [self._row(number) for number in range(len(self._written))]
        self._is_signed = any(row.is_negative for row in self.rows)
        self._read = self._reader(self._written)
        self._leave_out_totals()
        self._name_kinds()
        self.coin = self._keep_one_coin(coin)
        of_coin = self.rows
        self._keep_booked()
        self._keep_deposits()
        self._read_amounts()
        self._take_off_fees(of_coin)

    def _cell(self, column: int | None, row: Row) -> str:
        return "" if column is None or is_blank(cell := self._cells[column][row.number]) else cell

    def _leave_out(self, reason: Callable[[Row], str | None]) -> None:
        reasons = list(map(reason, self.rows))
        self.skipped.update(filter(None, reasons))
        self.rows = [row for row, why in zip(self.rows, reasons, strict=True) if not why]

    def _row(self, number: int) -> Row:
        row, layout = Row(number), self._layout
        is_negative, _, own = split_amount(self._written[number]) or (False, "", "")
        name = self._cell(layout.coin, row) if own in ("", "$") else ""
        row.is_negative, row.unit = is_negative, unit_of(name or own) if name or own else layout.unit
        if layout.unit and row.unit and (row.unit.coin == layout.unit.coin or own == "$") and (name or own == "$"):
            row.unit = layout.unit  # which may be a smaller one
        row.text = " ".join(filter(None, (self._cell(column, row) for column in layout.kinds)))
        return row

    def _reader(self, cells: list[str]) -> Callable[[str], Decimal]:
        """The reader of amounts, with what is known of the decimal mark."""
        table, decimal = self._table, self._options.decimal
        is_text = table.kind.startswith("text")
        european = is_text and (
            "semicolons" in table.kind
            or (decimal == "comma" and "commas" not in table.kind)
            or any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in self._dates[:5])
            or ("commas" not in table.kind and any(parse_name(name).has_comma for name in table.names))
        )
        mark = mark_of(cells)
        return partial(exact_number, mark=mark or decimal, european=european or mark == "comma")

    def _or_none(self, cell: str) -> Decimal | None:
        try:
            return self._read(cell)
        except Unreadable:
            return None

    def _leave_out_totals(self) -> None:
        """A total has no time. It is called one, stands just above one, or is the sum of the rows that have times."""
        undated = [row for row in self.rows if not re.search(r"\d", cell := self._dates[row.number]) or _sums(cell)]
        if not (numbers := {row.number for row in undated}):
            return
        amounts = [self._or_none(cell) or ZERO for cell in self._written]
        sums = defaultdict[tuple[Unit | None, str], Decimal](Decimal)
        for row in (row for row in self.rows if row.number not in numbers):
            for group in {(None, ""), (row.unit, ""), (row.unit, row.text)}:
                sums[group] += amounts[row.number]
        totals = {len(self.rows)} if any("total" in why for why in self.skipped) else set()  # one was cut off the end
        for row in reversed(undated):
            is_called = any(_sums(cells[row.number]) for cells in self._cells.values())
            is_subtotal = row.number + 1 in totals and row.text and (row.unit, row.text) in sums
            is_sum = len(self.rows) > len(undated) + 1 and amounts[row.number] == sums.get((row.unit, row.text))
            if is_called or is_subtotal or is_sum:
                totals.add(row.number)
        empty = {number for number in numbers if _is_zero(self._written[number])}
        self._leave_out(lambda row: "a total" if row.number in totals else "empty" if row.number in empty else None)

    def _name_kinds(self) -> None:
        layout = self._layout
        self._is_described = not layout.kinds and self._is_signed  # free text, in which most words mean nothing
        for row in self.rows:
            row.text = self._cell(layout.description, row) if self._is_described else row.text
            row.kind = kind_of(row.text)
            if layout.booking is not None and row.text.lower().startswith("receive"):  # Kraken's half of a purchase
                row.kind = Kind.TRADE
            elif row.kind is None and layout.outgoing is not None and not _is_zero(self._cell(layout.outgoing, row)):
                row.kind = Kind.WITHDRAWAL if _is_zero(self._written[row.number]) else Kind.TRADE
        self._has_known_kinds = any(row.kind for row in self.rows if row.text)

    def _keep_one_coin(self, coin: str | None) -> str | None:
        found = dict.fromkeys(
            row.unit.coin for row in self.rows if row.unit and not _is_zero(self._written[row.number])
        )
        listed = excerpt(", ".join(found), 200)
        if not found:
            return coin
        if coin is None and len(found) > 1 and USUAL_COIN not in found:
            raise Unreadable(f"it has amounts of {listed}. Give --config for the position's coin, or --symbol")
        ours = coin or (USUAL_COIN if USUAL_COIN in found else next(iter(found)))
        if not any(Unit(name).is_of(ours) for name in found):
            raise Unreadable(f"it has amounts of {listed}, and none of {ours}, which the position converts")
        for row in self.rows:
            is_unsure = self._layout.coin is not None or len(found) > 1
            if is_unsure and not row.unit and not _is_zero(self._written[row.number]) and row.kind in paid_in(()):
                raise Unreadable("it does not say which coin its amount is of, as the other rows do", row.number)
        self._leave_out(lambda row: f"of {excerpt(row.unit.coin)}" if row.unit and not row.unit.is_of(ours) else None)
        return ours

    def _keep_booked(self) -> None:
        layout = self._layout
        for column in layout.statuses:
            self._leave_out(partial(self._by_status, column, {self._cell(column, row) for row in self.rows}))
        self._leave_out(lambda row: "not confirmed" if self._cell(layout.confirmations, row) == "0" else None)
        if layout.booking is not None and layout.balance is not None:
            self._leave_out(
                lambda row: None if self._cell(layout.booking, row) or self._cell(layout.balance, row) else "not booked"
            )
        if not self._is_described:  # as in "Deposit pending"
            self._leave_out(lambda row: f"not booked ({excerpt(row.text)})" if is_booked(row.text) is False else None)

    def _by_status(self, column: int, statuses: set[str], row: Row) -> str | None:
        status, name = self._cell(column, row), excerpt(self._table.label(column))
        booked, said = is_booked(status), is_booked(self._table.names[column])
        if said is not None and (status.isdecimal() or status.lower() in TRUTH):  # a flag, or a count of confirmations
            booked = TRUTH.get(status.lower(), True) == said
        if booked is None and row.kind in paid_in(()) and (status or any(map(is_booked, statuses))):
            if len(statuses) > 1:
                raise Unreadable(
                    f"it is not known whether a row whose {name} is {excerpt(status)!r} was booked. Write completed or "
                    "failed in its place",
                    row.number,
                )
            if row is self.rows[0]:
                self.remarks.append(f"{name} is {excerpt(status)!r} in all rows")
        return f"{name} is {excerpt(status)}" if booked is False else None

    def _keep_deposits(self) -> None:
        entries = [row for row in self.rows if not is_fee(row.text)]
        credits = [row for row in entries if not row.is_negative and not _is_zero(self._written[row.number])]
        present = {row.kind for row in credits}
        self._check_kinds_are_known(credits)
        kinds = paid_in(present)
        taken = {self._dates[row.number] for row in credits if row.kind in kinds}
        has_others = any(row.is_negative or row.kind not in kinds for row in entries)

        def reason(row: Row) -> str | None:
            if is_fee(row.text):
                is_ours = row.kind in kinds or (row.kind == Kind.MINING and row.kind not in present)
                is_unsure = row.kind is None and has_others and self._dates[row.number] not in taken
                return None if is_ours and not is_unsure else "a fee on something else"
            if row.is_negative and self._is_plain:
                raise Unreadable("a list of deposits has amounts with no sign, and this one is negative", row.number)
            if row.is_negative and row.kind not in (Kind.TRADE, Kind.INTERNAL):
                return Kind.WITHDRAWAL.value
            if row.kind and row.kind not in kinds:
                return row.kind.value
            is_optional = not self._is_plain and self._table.names[self._layout.amount].lower() != "amount"
            return "no amount" if is_optional and _is_zero(self._written[row.number]) else None

        self._leave_out(reason)
        if self._layout.kinds and (names := dict.fromkeys(row.text for row in self.rows if row.text)):
            self.remarks.append(f"rows = {excerpt(', '.join(names), 200)}")

    def _check_kinds_are_known(self, credits: list[Row]) -> None:
        if self._is_described:
            return
        unknown = [row for row in credits if row.kind is None and (row.text or self._layout.outgoing is None)]
        if unknown and (self._has_known_kinds or len({row.text for row in unknown}) > 1):
            raise Unreadable(
                f"it is not known whether a row of the type {excerpt(unknown[0].text)!r} is a deposit. Write deposit "
                "in its place, or take out such rows",
                unknown[0].number,
            )
        payouts = [row for row in credits if row.kind == Kind.PAYOUT]
        if payouts and not self._is_signed and any(row.kind == Kind.DEPOSIT for row in credits):
            raise Unreadable(
                f"beside deposits, and with no sign, {excerpt(payouts[0].text)!r} could be money that came or went. "
                "Write deposit or withdrawal in its place",
                payouts[0].number,
            )

    def _read_amounts(self) -> None:
        for row in self.rows:
            written = self._written[row.number]
            try:
                amount = self._read(written)
            except Unreadable as error:
                raise Unreadable(str(error), row.number) from None
            amount = row.unit.in_coins(amount) if row.unit else amount
            row.amount = amount.copy_abs().copy_negate() if is_fee(row.text) else amount
            if abs(amount) > LARGEST_AMOUNT:
                raise Unreadable(
                    f"the amount {excerpt(written)} is over 1e15. If it is in a smaller unit, say so in the name of "
                    'its column, as in "amount (wei)"',
                    row.number,
                )
        is_scaled = self._layout.unit or any(row.unit and row.unit.exponent for row in self.rows)
        amounts = [row.amount for row in self.rows if row.amount > 0]
        if (
            self.coin in (None, "BTC")
            and not (self._is_plain or is_scaled)
            and amounts
            and looks_like_satoshis(amounts)
        ):
            if self.coin:
                raise Unreadable(
                    f"its amounts, such as {amounts[0]}, look like satoshis. Say which they are in the name of their "
                    'column, as in "amount (sat)" or "amount (BTC)"'
                )
            self.remarks.append("for a position of BTC, these amounts would need their unit in the column's name")

    def _take_off_fees(self, of_coin: Iterable[Row]) -> None:
        """Takes a column of fees off the deposits where the running balance shows that the account paid them.

        Elsewhere the fee may be the sender's, or have been taken off already, as a pool's is.
        """
        layout = self._layout
        fees = [
            (row, fee) for row in self.rows if row.amount > 0 and (fee := self._or_none(self._cell(layout.fee, row)))
        ]
        if layout.fee is None or not fees:
            return
        balances = {ZERO, *(self._or_none(self._cell(layout.balance, row)) for row in of_coin)}
        befores = [
            (b - row.amount, abs(fee)) for row, fee in fees if (b := self._or_none(self._cell(layout.balance, row)))
        ]
        is_paid = sum(before + fee in balances for before, fee in befores) > sum(b in balances for b, _ in befores)
        for row, fee in fees * is_paid:
            row.amount -= abs(fee)
        self.remarks.append(f"{excerpt(self._table.label(layout.fee))} is {'' if is_paid else 'not '}taken off")


def _sums(cell: str) -> bool:
    return cell.startswith(("∑", "Σ")) or begins_a_total(cell)


def _is_zero(cell: str) -> bool:
    return is_hollow([parts[1] if (parts := split_amount(cell)) else cell])
