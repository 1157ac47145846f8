"""What the words in a ledger's row say of it: what kind of entry it is, and whether it is booked."""

import re
from collections.abc import Collection
from enum import Enum
from functools import lru_cache

from agent.tables.words import word_set, words_of


class Kind(Enum):
    """A kind of entry. Its value is the reason that is given where such a row is left out."""

    INTERNAL = "a transfer within the account"
    TRADE = "a trade"
    WITHDRAWAL = "a withdrawal"
    PAYOUT = "a payout"
    MINING = "earnings from mining, beside their payouts"
    REWARD = "a reward or interest, beside deposits"
    DEPOSIT = "a deposit"
    TRANSFER = "a transfer that is not called a deposit"


# Of several words in one row, that of the earliest kind counts, as in "Withdrawal transfer".
_WORDS = {
    Kind.INTERNAL: "internal self yourself between subscription redemption allocation deallocation autoallocation "
    "migration delegate undelegate locking unlocking lock unlock unstake unstaking program",
    Kind.TRADE: "trade trading buy sell bought sold purchase sale market limit match convert conversion converted swap "
    "exchange spend order margin rollover settled settlement liquidation dust dustsweeping fill spot "
    "transaction_revenue kauf verkauf achat vente compra venta 买入 卖出",
    Kind.WITHDRAWAL: "withdrawal withdrawals withdraw withdrawn send sent out outgoing debit spent expense lost stolen "
    "auszahlung abhebung retrait retiro saque prelievo вывод 提现 提币 出金 출금",
    Kind.PAYOUT: "payout payouts payment paid",
    Kind.MINING: "mining mined generated generate coinbase hashpower pool pps pplns fpps 挖矿",
    Kind.REWARD: "reward rewards earn earning earnings income revenue staking stake interest dividend airdrop bonus "
    "rebate cashback referral distribution refund",
    Kind.DEPOSIT: "deposit deposits deposited receive received recv in incoming credit topup top einzahlung eingang "
    "depot deposito ingreso storting депозит пополнение 充值 充币 入金 입금",
    Kind.TRANSFER: "transfer adjustment",
}
_KINDS = {kind: word_set(words) for kind, words in _WORDS.items()}
FEE = word_set("fee fees commission gebühr gebühren frais comision 手续费")
TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_BOOKED = word_set(
    "complete completed success successful succeeded confirmed done ok paid settled credited finished true yes booked "
    "processed executed posted cleared received deposited abgeschlossen erfolgreich completado 已完成 成功"
)
_NOT_BOOKED = word_set(
    "pending failed failure fail cancelled canceled cancel rejected declined denied unconfirmed confirming false no "
    "not processing progress waiting awaiting queued scheduled expired reversed returned refunded error immature "
    "orphan orphaned unpaid hold incomplete unsuccessful replaced dropped ausstehend storniert fehlgeschlagen 失败"
)


@lru_cache(maxsize=4096)
def kind_of(text: str) -> Kind | None:
    """The kind that a row's type or description names. For a fee, it is that of what the fee was paid for."""
    text = re.sub(r"(?i) on wallet \w+$", "", text)  # Bitfinex has a wallet that is called exchange
    words = set(words_of(text)) | {"_".join(words_of(text))}
    if words & {"interest", "rebate", "cashback"}:  # whatever it was paid on
        return Kind.REWARD
    return next((kind for kind, known in _KINDS.items() if words & known), None)


@lru_cache(maxsize=4096)
def is_fee(text: str) -> bool:
    return bool(FEE.intersection(words_of(text))) and kind_of(text) != Kind.REWARD


@lru_cache(maxsize=4096)
def is_booked(status: str) -> bool | None:
    """Whether a status says that a row is booked. None if it is not known."""
    words = words_of(status)
    return False if _NOT_BOOKED.intersection(words) else True if _BOOKED.intersection(words) else None


def paid_in(present: Collection[Kind | None]) -> set[Kind | None]:
    """The kinds that count as deposits, of those for which a file has amounts above 0.

    A pool lists the same coins twice, when they are earned and when they are paid out.
    """
    kinds: set[Kind | None] = {None, Kind.DEPOSIT, Kind.PAYOUT}
    if Kind.PAYOUT not in present:
        kinds |= {Kind.MINING} if Kind.DEPOSIT in present else {Kind.MINING, Kind.REWARD}
    return kinds
