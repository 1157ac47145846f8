"""A plan as a document, and in words."""

from decimal import Decimal
from typing import Any, NamedTuple

from agent.cli.common import print_table
from agent.cli.plan_opening import Opening, opening_in_words, outside_bounds
from agent.config import Config
from agent.config.split import percent
from agent.core.expectation import (
    after_costs,
    expectation,
    holding_in_words,
    holding_needed,
    holding_with_fee,
    left_after,
    with_expectation,
)
from agent.core.money import figure, percent_down, plain, readable, rounded, value_of
from agent.core.plan import Plan
from agent.core.planning import Advice, cautions, ladder, with_example_balance
from agent.core.scenarios import LEAST_HORIZONS, Scenarios
from agent.core.strategies import Rule
from agent.core.terms import Terms
from agent.core.times import SECOND, WEEK, format_duration, period_name
from agent.output.resting import what_rests, windows_in_words

_FIELDS = (
    "low high prediction distrust robustness consistency guarantee guarantee_if_right held judged fallback cap_missed "
    "expected expected_from beats_twap coverage experience"
)


class Shown(NamedTuple):
    """What `ota plan` shows of a plan."""

    terms: Terms
    plan: Plan
    rule: Rule
    promise: str
    prices: list[float]
    advice: Advice | None
    assumed_opening: tuple[float, str] | None

    @property
    def sold(self) -> list[tuple[float, float]]:
        return [(price, self.rule.sold(value_of(price, self.terms.buying))) for price in self.prices]


class MoneyPreview(NamedTuple):
    """What `ota plan` shows in money, beside the plan."""

    scenarios: Scenarios | None = None
    from_exchange: list[str] | None = None  # sentences on what it has said, if it was asked


NO_PREVIEW = MoneyPreview()


def plan_document(
    shown: Shown, opening: Opening | None = None, length_us: int = WEEK, preview: MoneyPreview = NO_PREVIEW
) -> dict[str, Any]:
    terms, is_target = shown.terms, shown.terms.position.target is not None
    return {
        "schema": 1,
        "strategy": shown.terms.strategy.name,
        "side": shown.terms.position.side,
        **{name: getattr(shown.plan, name) for name in _FIELDS.split()},
        "lasting_guarantee": shown.plan.lasting and shown.plan.lasting.guarantee,
        "promise": shown.promise,
        "window_seconds": shown.plan.window_us / SECOND,
        "resting": " ".join(_resting(shown)) or None,
        "expectation": expectation(shown.plan, terms, length_us),
        "left_after_costs": left_after(terms.market.fee, terms.orders.slippage, terms.buying),
        "opening_price": opening and opening.price,
        "first_share": opening and opening.share,
        "first_share_with_history": opening and opening.share_with_history,
        "outside_bounds": opening and outside_bounds(opening.price, terms, shown.plan),
        "sold": [] if terms.strategy.is_own else shown.sold,
        "ladder": [] if terms.strategy.is_own else ladder(shown.rule, shown.terms.buying),
        "advice": shown.advice and shown.advice._asdict(),
        "fee": float(terms.market.fee),
        "target": terms.position.target and float(terms.position.target),
        "holding": float(holding_with_fee(shown.plan, terms, opening and opening.price)) if is_target else None,
        "scenarios": preview.scenarios and _scenarios_document(preview.scenarios, is_target),
        "notes": preview.from_exchange or [],
    }


def _scenarios_document(scenarios: Scenarios, is_target: bool) -> dict[str, Any]:
    return {
        "price": scenarios.price,
        "horizons": scenarios.horizons,
        "short_horizons": scenarios.short,
        "amounts_are": "given" if is_target else "obtained",
        "unit": scenarios.unit,
        **{name: each._asdict() for name, each in scenarios.by_name.items()},
    }


def print_plan(
    shown: Shown, opening: Opening | None = None, length_us: int = WEEK, preview: MoneyPreview = NO_PREVIEW
) -> None:
    terms, plan, strategy = shown.terms, shown.plan, shown.terms.strategy
    from_balance, unit = terms.position.from_balance, terms.units.given
    part = f"{percent(terms.share)} of " if isinstance(terms, Config) and terms.share != 1 else ""
    amount = f"{part}the balance of {unit}" if from_balance else f"{plain(terms.position.quantity)} {unit}"
    if shown.advice:
        print(_advice(shown.advice, shown), end="\n\n")
    forecast = f"prediction {readable(plan.prediction)}" if plan.prediction else "no prediction"
    job, target = f"{'spend' if terms.buying else 'sell'} {amount}", terms.position.target
    if target:
        job = f"get {plain(target)} {terms.units.obtained} for at most {amount}"
    print(f"{strategy.name}: {job}, {forecast}" + f", distrust {plan.distrust:g}" * (not strategy.is_own))
    if shown.assumed_opening:
        assumed, source = shown.assumed_opening
        others = " Give yours with --price, or bounds with --low and --high. --today asks the exchange."
        print(f"For an opening price of {readable(assumed)} ({source}).{others * (preview.from_exchange is None)}")
    print(*preview.from_exchange or (), sep="\n", end="\n\n" if preview.from_exchange else "\n")
    if strategy.is_own:
        print("Your strategy decides what is converted at which price. `ota replay` shows what it does on past prices.")
    else:
        _print_scenarios(shown, length_us, preview)
        _print_ladder(shown, opening)
    if lasting := plan.lasting:
        largest = f" at most {plain(terms.orders.max_order)} {unit} at a time," if terms.orders.max_order else ""
        print(
            f"It goes{largest} with {format_duration(lasting.gap_us)} between orders, while the price stays there.\n"
            f"What is left goes within the final {format_duration(lasting.lead_us)}, whatever the price."
        )
    else:
        print("What is left at the deadline goes at the last price.")
    for sentence in _resting(shown):
        print(sentence)
    real_price = opening.price if opening and not opening.is_example else None
    if target and (real_price or terms.bounds.method == "fixed"):
        print(*_holding(shown, real_price))
    elif from_balance and not target:
        example = with_example_balance(terms, plan.high).position.quantity
        print(f"The balance is known only when a horizon opens. These figures are for {plain(example)} {unit}.")
    proven = [f"The guarantee (proven): {shown.promise}."]
    if plan.consistency < plan.robustness:
        case = (
            f"the best price is within {100 * (strategy.tolerance or 0):g}% of the prediction"
            if strategy.kind.uses_band
            else "the prediction is exact"
        )
        proven.append(f"If {case}, you get at least {percent_down(plan.guarantee_if_right)}.")
    print("", *with_expectation(proven, plan, terms, length_us), sep="\n")
    if plan.expected is None and not plan.experience and terms.can_be_rehearsed:
        print("`ota run` fetches as much of that as the venue has, and `ota replay` shows the figure for a price file.")
    print("Those shares allow for the smallest order, and come before costs.")
    at_once = opening.share if opening and real_price else 0.0
    costs = after_costs(plan, terms, real_price, None if from_balance else terms.position.quantity, at_once)
    for sentence in filter(None, [costs, *cautions(plan, terms)]):
        print(sentence)


def _print_ladder(shown: Shown, opening: Opening | None) -> None:
    terms, plan, strategy = shown.terms, shown.plan, shown.terms.strategy
    target, from_balance, unit = terms.position.target, terms.position.from_balance, terms.units.given
    steps = shown.sold or ladder(shown.rule, terms.buying)
    header = [
        f"once the price {'falls to' if terms.buying else 'reaches'}",
        "share obtained" if target else "share converted",
    ]
    rows = [[readable(price), f"{share:.1%}"] for price, share in steps]
    if whole := target or (not from_balance and terms.position.quantity):
        header.append(terms.units.obtained if target else unit)
        for row, (_, share) in zip(rows, steps, strict=True):
            row.append(plain(rounded(round(share, 9) * float(whole), 6)))
    print_table(header, rows)
    print("", *opening_in_words(opening, terms, plan), sep="\n")
    if strategy.kind.paced:
        print(
            "The table is only the least that the guarantee demands, if the price gets there in small steps. The pace "
            f"({strategy.pace}) converts more on the way, and the deadline converts the rest."
        )


def _print_scenarios(shown: Shown, length_us: int, preview: MoneyPreview) -> None:
    terms, period = shown.terms, period_name(length_us)
    if (scenarios := preview.scenarios) is None:
        if preview.from_exchange is not None:
            print(f"There are prices for fewer than {LEAST_HORIZONS} past {period}s, so no scenarios are shown.\n")
        return
    verb = "takes" if terms.position.target else "brings"
    rows = [
        [f"a {name} {period}", *(figure(Decimal(f"{each:.6g}"), scenarios.unit) for each in scenario)]
        for name, scenario in scenarios.by_name.items()
    ]
    print_table(["", f"it {verb}, in {scenarios.unit}", f"TWAP {verb}"], rows)
    print(
        f"\nThese are the last {scenarios.horizons} {period}s, scaled to open at {readable(scenarios.price)}, after "
        f"the taker's fee of {plain(100 * terms.market.fee)}%. One in ten was worse than the bad one, and one in ten "
        "better than the good one. They are no forecast."
    )
    if scenarios.short:
        cause = "your limit or the holding" if terms.position.target else "your limit"
        print(f"In {scenarios.short} of them, {cause} left the job unfinished. TWAP always finishes here.")
    print()


def _holding(shown: Shown, price: float | None) -> list[str]:
    terms = shown.terms
    said = [holding_in_words(shown.plan, terms, price)]
    if terms.position.quantity < holding_needed(shown.plan, terms, price):
        said.append("The quantity is less than that, so a worse price can make it convert early, or miss.")
    return said


def _resting(shown: Shown) -> list[str]:
    terms, plan = shown.terms, shown.plan
    if not plan.window_us:
        return ["No order rests, since the horizon has too little time for that."] * terms.orders.resting
    counted = (
        f"The guarantee does not count the prices in {windows_in_words(plan)}, and needs the bounds to hold until the "
        "deadline. Where no order rests, it counts them."
    )
    assumed = 'With settlement = "assumed", orders rest only under `ota run --execute`, which makes it "confirmed".'
    return [*what_rests(terms, plan), counted, *[assumed] * (terms.orders.settlement == "assumed")]


def _advice(advice: Advice, shown: Shown) -> str:
    asked = f"{100 * advice.asked:g}%"
    if advice.possible:
        return (
            f"To ensure {asked} within these bounds, set distrust = {advice.distrust:g} or more under [strategy].\n"
            f"max_robustness = {advice.max_robustness} does the same in every horizon whose bounds allow it.\n"
            f"The most that can be ensured here is {percent_down(advice.most)}, with distrust = 1."
        )
    return (
        f"{asked} cannot be ensured within these bounds. The most is {percent_down(advice.most)}, with distrust = 1.\n"
        f"{asked} needs a high of at most {advice.widest:.3f} times the low, where this one is "
        f"{shown.plan.high / shown.plan.low:.3f} times: a shorter horizon, or a lower coverage."
    )
