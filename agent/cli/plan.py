"""`ota plan`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.cli.common import ConfigOption, JsonOption, check_writable, given, print_json, print_table, write_file
from agent.errors import InputError

_FIELDS = (
    "low high prediction distrust robustness consistency guarantee guarantee_if_right held judged fallback cap_missed"
)


def plan(
    config: ConfigOption = None,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help="one-way or one-max.")] = None,
    low: Annotated[float | None, typer.Option(metavar="L", help="The lowest price expected.")] = None,
    high: Annotated[float | None, typer.Option(metavar="U", help="The highest price expected.")] = None,
    prediction: Annotated[float | None, typer.Option(metavar="P", help="The forecast of the best price.")] = None,
    distrust: Annotated[float | None, typer.Option(metavar="λ", help="0 trusts the forecast, 1 ignores it.")] = None,
    price: Annotated[float | None, typer.Option(help="The opening price, for bounds that follow from it.")] = None,
    at: Annotated[list[float] | None, typer.Option(metavar="PRICE", help="A price to show. May be repeated.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the ladder: .png, .svg or .pdf.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what is converted at which price, and what that guarantees. Flags override the config."""
    from agent.config import load_config
    from agent.core.ladder import ladder
    from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE, percent_down, plain, readable, rounded
    from agent.core.plan import cautions, plan_horizon, promise
    from agent.journal.past import stored_past

    for flag, value in [("--price", price), *(("--at", value) for value in at or ())]:
        if value is not None and not (math.isfinite(value) and SMALLEST_PRICE <= value <= LARGEST_PRICE):
            raise InputError(f"{flag} must be a price above 0, not {value:g}")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("--plot must name a .png, .svg or .pdf file")
    check_writable(plot)
    overrides: dict[str, dict[str, Any]] = {"strategy": given(name=strategy, distrust=distrust)}
    if low is not None or high is not None:
        if (low is None or high is None) and load_config(config).bounds.method != "fixed":
            raise InputError("give --low and --high together")
        overrides["bounds"] = given(method="fixed", low=low, high=high)
    if prediction is not None:
        overrides["prediction"] = {"method": "fixed", "value": prediction}
    terms = load_config(config, overrides)
    past = stored_past(terms, None if "bounds" in overrides else terms.agent.journal_path)
    opening = price or past.price or float(terms.prediction.value or 100)
    made, rule = plan_horizon(terms, opening, past.forecaster, past.learner)
    promised, asked = promise(made, past.length_us), [(value, rule.sold(value)) for value in at or ()]

    if plot:
        from agent.plots import ladder_figure, render

        write_file(plot, render(ladder_figure(made, rule, terms.market.symbol, promised), plot.suffix[1:].lower()))
    if as_json:
        document = {
            "schema": 1,
            "strategy": terms.strategy.name,
            **{name: getattr(made, name) for name in _FIELDS.split()},
        }
        return print_json(document | {"promise": promised, "sold": asked, "ladder": ladder(rule)})
    quantity, unit = terms.position.quantity, terms.units[0]
    forecast = (
        f"prediction {readable(made.prediction)}, distrust {made.distrust:g}" if made.prediction else "no prediction"
    )
    print(f"{terms.strategy.name}: {plain(quantity)} {unit}, {forecast}")
    if price is None and terms.bounds.method != "fixed":
        source = "the daemon's last" if past.price else "an example"
        print(
            f"For an opening price of {readable(opening)} ({source}). Give yours with --price, or bounds with "
            "--low and --high."
        )
    print()
    rows = [
        (readable(at), f"{share:.1%}", plain(rounded(round(share, 9) * float(quantity), 6)))
        for at, share in asked or ladder(rule)
    ]
    print_table(("once the price reaches", "share converted", unit), rows)
    print("\nWhat is left at the deadline goes at the last price.")
    print(f"The guarantee: {promised}.", *cautions(made, terms), sep="\n")
    if made.consistency < made.robustness:
        print(f"If the prediction is exact, you get at least {percent_down(made.guarantee_if_right)}.")
    print(
        f"Robustness {made.robustness:.4f}, consistency {made.consistency:.4f}. The percentages allow for the "
        "smallest order, and come before fees and slippage."
    )
