"""`ota compare`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import (
    ConfigOption,
    JsonOption,
    SetOption,
    check_plot,
    print_json,
    print_table,
    progress_bar,
    write_plot,
)
from agent.core.errors import InputError
from replay.cli.loading import (
    DepositColumnOption,
    HistoryArgument,
    PaperOption,
    PredictionColumnOption,
    PredictionsOption,
    Reading,
    StartOption,
    load_forecasts,
    load_history,
    replay_overrides,
    with_reading_flags,
)


@with_reading_flags
def compare(
    history: HistoryArgument = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="A config key and its values. Repeat it to try every combination."),
    ] = None,
    config: ConfigOption = None,
    changes: SetOption = None,
    predictions: PredictionsOption = None,
    paper: PaperOption = False,
    start: StartOption = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the table: .png, .svg or .pdf.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Replays at a time. Default: one for each core.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the resampling and the synthetic market.")] = 0,
    as_json: JsonOption = False,
    prediction_column: PredictionColumnOption = None,
    deposit_column: DepositColumnOption = None,
    *,
    reading: Reading,
) -> None:
    """Replay past prices under several settings, and show them side by side with TWAP."""
    from agent.config import load_config
    from agent.config.ignored import report_ignored
    from agent.config.overrides import as_overrides, merged
    from replay.book import rests
    from replay.compare import rows as table
    from replay.compare.grid import name_of, settings_of
    from replay.compare.trials import run_trials
    from replay.deposits import deposit_notes, with_deposit_options
    from replay.read import ReadOptions
    from replay.summary import history_lines

    grid, common = settings_of(vary or ()), replay_overrides({}, changes, start, paper, predictions)
    check_plot(plot, map(Path, [*(history or ()), *filter(None, [predictions])]))
    configs = []
    for setting in grid:
        try:
            made = load_config(config, merged(common, as_overrides(setting.items())))
        except InputError as error:
            raise InputError(f"with {name_of(setting)}: {error}") from None
        report_ignored(made, "replay")
        configs.append((name_of(setting), with_deposit_options(made, ReadOptions(**reading), deposit_column)))
    notes, ranges = deposit_notes(made for _, made in configs), any(rests(made) for _, made in configs)
    prices = load_history(history, reading, 0 if history else seed, ranges, bool(predictions or notes))
    forecasts = load_forecasts(predictions, reading, prediction_column)
    prices = prices.with_notes(filter(None, [forecasts.reading if forecasts else None, *notes]))
    if forecasts and all(made.prediction.method != "mqtt" for _, made in configs):
        raise InputError('--predictions needs a setting whose prediction.method is "mqtt", which stands for your own')
    with progress_bar("Comparing") as progress:
        rows = table.rows_of(grid, run_trials(configs, prices, forecasts, jobs, progress), seed)
    caution = table.caution(len(grid))
    if plot:
        from replay.plots import side_by_side

        drawn = [(row.name, row.figures, row.against and row.against.proceeds) for row in rows]
        held = " to ".join(dict.fromkeys(f"{pick(row.trial.in_bounds for row in rows):.0%}" for pick in (min, max)))
        about_it = f"What is proven and expected is that of the median horizon. The bounds held in {held} of them."
        write_plot(plot, side_by_side(drawn, f"{'SYNTHETIC prices. ' * prices.synthetic}{about_it}\n{caution or ''}"))
    if as_json:
        about = {"source": prices.source, "synthetic": prices.synthetic, "notes": prices.notes, "ticks": len(prices)}
        documents = list(map(table.row_document, rows))
        return print_json({"schema": 1, **about, "warnings": list(filter(None, [caution])), "rows": documents})
    print(*history_lines(prices), sep="\n", end="\n\n")
    print_table(table.HEADER, map(table.cells, rows), whole=True)
    if leads := table.against_cells(rows):
        print()
        print_table(table.AGAINST_HEADER, leads, whole=True)
    print("", *table.explanation(rows, all(made.buying for _, made in configs)), *filter(None, [caution]), sep="\n")
