"""`ota plan`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.cli.common import (
    ConfigOption,
    JsonOption,
    SetOption,
    check_plot,
    given,
    number_flag,
    print_json,
    share_flag,
    write_plot,
)
from agent.core.errors import InputError


def plan(
    config: ConfigOption = None,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help="one-way, one-max or guarded.")] = None,
    side: Annotated[str | None, typer.Option(metavar="sell|buy")] = None,
    low: Annotated[
        float | None, typer.Option(metavar="L", parser=number_flag, help="The lowest price expected.")
    ] = None,
    high: Annotated[
        float | None, typer.Option(metavar="U", parser=number_flag, help="The highest price expected.")
    ] = None,
    prediction: Annotated[
        float | None, typer.Option(metavar="P", parser=number_flag, help="The forecast of the best price.")
    ] = None,
    distrust: Annotated[
        float | None, typer.Option(metavar="λ", parser=share_flag, help="0 trusts the forecast, 1 ignores it.")
    ] = None,
    tolerance: Annotated[str | None, typer.Option(metavar="δ", help="Guarded: the band around the forecast.")] = None,
    guarantee: Annotated[
        float | None, typer.Option(metavar="SHARE", parser=share_flag, help="Find settings that ensure this, as 0.85.")
    ] = None,
    price: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", parser=number_flag, help="The price at which the horizon opens."),
    ] = None,
    at: Annotated[
        list[float] | None, typer.Option(metavar="PRICE", parser=number_flag, help="A price to show. May be repeated.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the ladder: .png, .svg or .pdf.")] = None,
    as_json: JsonOption = False,
    changes: SetOption = None,
) -> None:
    """Show what is converted at which price, and what that guarantees. Flags override the config."""
    from agent.cli.plan_opening import opening_of
    from agent.cli.plan_output import Shown, plan_document, print_plan
    from agent.config import load_config
    from agent.config.overrides import merged, with_settings
    from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE, percent_down
    from agent.core.plan import promise
    from agent.core.planning import advise, plan_horizon, unmet_band, with_example_balance
    from agent.journal.past import past_and_experience

    for flag, value in [("--price", price), *(("--at", value) for value in at or ())]:
        if value is not None and not (math.isfinite(value) and SMALLEST_PRICE <= value <= LARGEST_PRICE):
            raise InputError(f"{flag} must be a price above 0, not {value:g}")
    if guarantee is not None and (not 0 < guarantee <= 1 or distrust is not None):
        raise InputError(
            "--guarantee must be a share above 0 and at most 1, such as 0.85, and takes the place of --distrust"
        )
    check_plot(plot)
    overrides: dict[str, dict[str, Any]] = {
        "strategy": given(name=strategy, distrust=distrust, tolerance=tolerance),
        "position": given(side=side),
    }
    if low is not None or high is not None:
        if (low is None or high is None) and load_config(config, with_settings({}, changes)).bounds.method != "fixed":
            raise InputError("give --low and --high together")
        overrides["bounds"] = given(method="fixed", low=low, high=high)
    if prediction is not None:
        overrides["prediction"] = {"method": "fixed", "value": prediction}
    has_own_bounds, overrides = "bounds" in overrides, with_settings(overrides, changes)
    terms = load_config(config, overrides)
    past, experience = past_and_experience(terms, None if has_own_bounds else terms.agent.journal_path)
    opening = price or past.price or float(terms.prediction.value or 100)
    made, rule = plan_horizon(terms, opening, past.forecaster, past.learner, track=experience)
    if guarantee and made.lasting:
        raise InputError(
            "under max_order or min_gap a peak can pass, so no setting ensures more than the bounds do, which is "
            f"{percent_down(made.guarantee)}. Leave out --guarantee to see what holds for a price that lasts"
        )
    advice = advise(with_example_balance(terms, made.high), made, guarantee) if guarantee else None
    if advice:
        terms = load_config(
            config, merged(overrides, {"strategy": {"distrust": advice.distrust, "max_robustness": None}})
        )
        past, experience = past_and_experience(terms, None if has_own_bounds else terms.agent.journal_path)
        made, rule = plan_horizon(terms, opening, past.forecaster, past.learner, track=experience)
    if problem := unmet_band(made, terms):
        raise InputError(problem)
    assumed = None
    if not price and terms.bounds.method != "fixed":
        assumed = opening, "the daemon's last" if past.price else "an example"
    first = opening_of(
        terms, made, past, opening if assumed else price or past.price, is_example=not (price or past.price)
    )
    promised = promise(made, past.length_us, terms.buying)
    shown = Shown(terms, made, rule, promised, at or [], advice, assumed)
    if plot:
        from agent.output.plots import ladder_figure

        write_plot(plot, ladder_figure(terms, made, rule, shown.promise))
    print_json(plan_document(shown, first, past.length_us)) if as_json else print_plan(shown, first, past.length_us)
