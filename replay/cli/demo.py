"""`ota demo`."""

from typing import Annotated

import typer


def demo(
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Of the dashboard. Default: 8080, or else a free one.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the prices.")] = 0,
) -> None:
    """Watch it run: a synthetic market, the agent, paper fills and the dashboard. It needs no config."""
    from replay.demo import run_demo

    run_demo(port, seed)
