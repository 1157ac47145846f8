"""`ota plan`."""

import math
from typing import Annotated, Any

import typer

from agent.cli.common import ConfigOption, JsonOption, given, print_json, print_table
from agent.errors import InputError


def plan(
    config: ConfigOption = None,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help="one-way or one-max.")] = None,
    low: Annotated[float | None, typer.Option(metavar="L", help="The lowest price expected.")] = None,
    high: Annotated[float | None, typer.Option(metavar="U", help="The highest price expected.")] = None,
    prediction: Annotated[float | None, typer.Option(metavar="P", help="The forecast of the best price.")] = None,
    distrust: Annotated[float | None, typer.Option(metavar="λ", help="0 trusts the forecast, 1 ignores it.")] = None,
    price: Annotated[float | None, typer.Option(help="The opening price, for bounds that follow from it.")] = None,
    at: Annotated[list[float] | None, typer.Option(metavar="PRICE", help="A price to show. May be repeated.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what is sold at which price, and what that guarantees. Flags override the config."""
    from agent.config import load_config
    from agent.core.ladder import ladder
    from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE, percent_down, plain, readable, rounded
    from agent.core.plan import plan_horizon, promise
    from agent.strategy.forecast import Forecaster

    for flag, value in [("--price", price), *(("--at", value) for value in at or ())]:
        if value is not None and not (math.isfinite(value) and SMALLEST_PRICE <= value <= LARGEST_PRICE):
            raise InputError(f"{flag} must be a price above 0, not {value:g}")
    overrides: dict[str, dict[str, Any]] = {"strategy": given(name=strategy, distrust=distrust)}
    if low is not None or high is not None:
        if (low is None or high is None) and load_config(config).bounds.method != "fixed":
            raise InputError("give --low and --high together")
        overrides["bounds"] = given(method="fixed", low=low, high=high)
    if prediction is not None:
        overrides["prediction"] = {"method": "fixed", "value": prediction}
    terms = load_config(config, overrides).terms
    example = price is None and terms.bounds.method != "fixed"
    opening = price or float(terms.prediction.value or 100)
    made, rule = plan_horizon(terms, opening, Forecaster(), None)
    length_us = terms.horizon.length_from(0) if terms.horizon.end is None else 0
    steps = [(value, rule.sold(value)) for value in at] if at else ladder(rule)

    if as_json:
        fields = (
            "low",
            "high",
            "prediction",
            "distrust",
            "robustness",
            "consistency",
            "guarantee",
            "guarantee_if_right",
        )
        document = {name: getattr(made, name) for name in fields}
        return print_json(
            {
                "strategy": terms.strategy.name,
                **document,
                "promise": promise(made, length_us),
                "sold": steps if at else [],
                "ladder": ladder(rule),
            }
        )
    quantity, unit = terms.position.quantity, terms.units[0]
    forecast = (
        f"prediction {readable(made.prediction)}, distrust {made.distrust:g}" if made.prediction else "no prediction"
    )
    print(f"{terms.strategy.name}: {plain(quantity)} {unit}, {forecast}")
    if example:
        print(f"For an opening price of {readable(opening)}. Give yours with --price, or bounds with --low and --high.")
    print()
    rows = [
        (readable(value), f"{share:.1%}", plain(rounded(round(share, 9) * float(quantity), 6)))
        for value, share in steps
    ]
    print_table(("once the price reaches", "share sold", unit), rows)
    print("\nWhat is left at the deadline goes at the last price.")
    print(f"The guarantee: {promise(made, length_us)}.")
    if made.consistency < made.robustness:
        print(f"If the prediction is exact, you get at least {percent_down(made.guarantee_if_right)}.")
    print(
        f"Robustness {made.robustness:.4f}, consistency {made.consistency:.4f}. The percentages allow for the smallest "
        "order, and come before fees and slippage."
    )
