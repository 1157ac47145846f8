"""`ota study`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import ConfigOption, JsonOption, SetOption, print_table, progress_bar, write_file
from agent.core.errors import InputError
from replay.cli.loading import HistoryArgument, Reading, StartOption, load_history, start_override, with_reading_flags


@with_reading_flags
def study(
    history: HistoryArgument = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report.")] = Path("study"),
    config: ConfigOption = None,
    start: StartOption = None,
    seed: Annotated[int, typer.Option(help="Of crashes, the learner, resampling and the synthetic market.")] = 0,
    as_json: JsonOption = False,
    changes: SetOption = None,
    *,
    reading: Reading,
) -> None:
    """Repeat the paper's experiments, and compare every rule with TWAP."""
    from agent.config import load_config
    from agent.config.ignored import report_ignored
    from agent.config.overrides import with_settings
    from agent.core.times import period_name
    from replay.study.terms import studied_terms
    from replay.tables import shares_explained

    settings = load_config(config, with_settings({"horizon": start_override(start)}, changes))
    terms = studied_terms(settings.terms)
    report_ignored(settings, "study")
    prices = load_history(history, reading, 0 if history else seed)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
    with progress_bar("Studying") as progress:
        from replay.study import report
        from replay.study.run import run_study

        done = run_study(terms, prices, seed, lambda share: progress(0.75 * share))
        files = report.study_files(done)
    for name, content in files.items():
        write_file(out / name, content)
    if as_json:
        return print(files["study.json"].decode())
    print(f"Studied {prices.source}: {report.condition(done)}.\n")
    print_table(report.HEADER[:7], (row[:7] for row in report.comparison_rows(done)))
    print("", *shares_explained(period_name(done.length_us), terms.buying), sep="\n")
    print(f"Open {out / 'report.html'} for the intervals and the paper's experiments.")
