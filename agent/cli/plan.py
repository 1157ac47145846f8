"""`ota plan`."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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

if TYPE_CHECKING:
    from agent.cli.plan_opening import Opening
    from agent.cli.plan_output import MoneyPreview, Shown
    from agent.cli.plan_today import Today
    from agent.config import Config
    from agent.core.bars import Bar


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
    symbol: Annotated[str | None, typer.Option(metavar="MARKET", help="Of a basket: the one part to show.")] = None,
    today: Annotated[
        bool, typer.Option("--today", help="Ask the exchange for today's price, past prices and your account's fee.")
    ] = False,
) -> None:
    """Show what is converted at which price, and what that guarantees. Flags override the config."""
    from agent.cli.plan_output import plan_document, print_plan
    from agent.config import load_config, load_positions
    from agent.config.overrides import with_settings
    from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE

    for flag, value in [("--price", price), *(("--at", value) for value in at or ())]:
        if value is not None and not (math.isfinite(value) and SMALLEST_PRICE <= value <= LARGEST_PRICE):
            raise InputError(f"{flag} must be a price above 0, not {value:g}")
    if guarantee is not None and (not 0 < guarantee <= 1 or distrust is not None):
        raise InputError(
            "--guarantee must be a share above 0 and at most 1, such as 0.85, and takes the place of --distrust"
        )
    check_plot(plot)
    chosen = {"market": given(symbol=symbol)}
    if given(low=low, high=high, prediction=prediction, price=price, at=at or None, plot=plot):
        _require_one(config, with_settings(chosen, changes))
    overrides: dict[str, dict[str, Any]] = {
        "strategy": given(name=strategy, distrust=distrust, tolerance=tolerance),
        "position": given(side=side),
        **chosen,
    }
    if low is not None or high is not None:
        if (low is None or high is None) and load_config(
            config, with_settings(chosen, changes)
        ).bounds.method != "fixed":
            raise InputError("give --low and --high together")
        overrides["bounds"] = given(method="fixed", low=low, high=high)
    if prediction is not None:
        overrides["prediction"] = {"method": "fixed", "value": prediction}
    has_own_bounds, overrides = "bounds" in overrides, with_settings(overrides, changes)
    configs = load_positions(config, overrides)
    if guarantee is not None and configs[0].position.target:
        raise InputError("--guarantee does not go with a target. For the most that can be ensured, give --distrust 1")
    if configs[0].strategy.is_own and (guarantee is not None or at or plot):
        raise InputError(
            "--guarantee, --at and --plot are for our strategies. Yours has no ladder of prices, and no guarantee "
            "beyond that of the bounds. `ota replay` shows what it does"
        )
    answers: Sequence[Today | None] = [None] * len(configs)
    if today:
        from agent.cli.plan_today import ask_exchanges
        from agent.plumbing.logs import silence_libraries

        silence_libraries()
        answers = ask_exchanges(configs)
    plans = [
        _plan(each, has_own_bounds, price, at or [], guarantee, answer)
        for each, answer in zip(configs, answers, strict=True)
    ]
    if len(plans) > 1:
        return _print_basket(configs, plans, as_json)
    if plot:
        from agent.output.plots import ladder_figure

        shown = plans[0][0]
        write_plot(plot, ladder_figure(shown.terms, shown.plan, shown.rule, shown.promise))
    print_json(plan_document(*plans[0])) if as_json else print_plan(*plans[0])


def _require_one(path: Path | None, overrides: dict[str, dict[str, Any]]) -> None:
    """Refuses a basket, for flags that are about one coin. Any other fault may be one that the flags mend."""
    from agent.config import load_positions
    from agent.plumbing.notices import shown_by

    configs = []
    with contextlib.suppress(InputError), shown_by(lambda warning: None):
        configs = load_positions(path, overrides)
    if len(configs) > 1:
        raise InputError(
            "prices and --plot are for one coin, and this config is a basket; choose a part, as with --symbol "
            f"{configs[0].market.symbol}"
        )


def _plan(
    terms: "Config",
    has_own_bounds: bool,
    price: float | None,
    at: list[float],
    guarantee: float | None,
    today: "Today | None" = None,
) -> "tuple[Shown, Opening | None, int, MoneyPreview]":
    """One position's plan, what it does at the first price, the length of its horizon, and what it would bring."""
    from msgspec.structs import replace

    from agent.cli.plan_opening import opening_of
    from agent.cli.plan_output import MoneyPreview, Shown
    from agent.core.money import percent_down
    from agent.core.plan import promise
    from agent.core.planning import advise, plan_horizon, unmet_band, with_example_balance
    from agent.core.scenarios import scenarios_of
    from agent.journal.past import recall

    def completed(stored: "list[Bar]") -> "list[Bar]":
        if today is None:
            return stored
        from agent.daemon.warmup import merge

        return merge(stored, today.bars)

    terms, journal = today.config if today else terms, None if has_own_bounds else terms.agent.journal_path
    past, experience, periods = recall(terms, journal, completed)
    known = price or (today.price if today else past.price)
    opening = known or float(terms.prediction.value or 100)
    executed = terms.with_sections(orders=replace(terms.orders, settlement="confirmed"))  # as --execute makes it
    sized = with_example_balance(executed, past.forecaster.bounds(opening)[1])
    window_us = sized.window_us(past.length_us, terms.horizon.shortest_us or past.length_us)
    made, rule = plan_horizon(terms, opening, past.forecaster, past.learner, track=experience, window_us=window_us)
    if guarantee and made.lasting:
        raise InputError(
            "under max_order or min_gap a peak can pass, so no setting ensures more than the bounds do, which is "
            f"{percent_down(made.guarantee)}. Leave out --guarantee to see what holds for a price that lasts"
        )
    advice = advise(with_example_balance(terms, made.high), made, guarantee) if guarantee else None
    if advice:
        terms = terms.with_sections(strategy=replace(terms.strategy, distrust=advice.distrust, max_robustness=None))
        past, experience, _ = recall(terms, journal, completed)
        made, rule = plan_horizon(terms, opening, past.forecaster, past.learner, track=experience, window_us=window_us)
    if problem := unmet_band(made, terms):
        raise InputError(problem)
    assumed = None
    if not price and (today or terms.bounds.method != "fixed"):
        assumed = opening, "today's" if today else "the daemon's last" if known else "an example"
    first = opening_of(terms, made, past, opening if assumed else known, is_example=not known)
    promised = promise(made, past.length_us, terms.buying)
    scenarios = scenarios_of(terms, made, known, periods) if known and not terms.strategy.is_own else None
    shown = Shown(terms, made, rule, promised, at, advice, assumed)
    return shown, first, past.length_us, MoneyPreview(scenarios, today.notes if today else None)


def _print_basket(
    configs: "list[Config]", plans: "list[tuple[Shown, Opening | None, int, MoneyPreview]]", as_json: bool
) -> None:
    from agent.cli.plan_output import plan_document, print_plan
    from agent.config.split import percent

    parts = list(zip(configs, plans, strict=True))
    if as_json:
        documents = [
            {"agent": each.agent.id, "symbol": each.market.symbol, "share": float(each.share), **plan_document(*made)}
            for each, made in parts
        ]
        return print_json({"schema": 1, "positions": documents})
    for each, made in parts:
        print(f"{each.agent.id}: {each.market.symbol}, with {percent(each.share)} of the basket\n")
        print_plan(*made)
        print()
    print(f"To give a part its own prices, choose it, as with --symbol {configs[0].market.symbol}.")
