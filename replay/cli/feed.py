"""`ota feed`."""

from typing import Annotated

import typer


def feed(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 9000,
    seed: Annotated[int, typer.Option(help="Of the prices.")] = 0,
) -> None:
    """Serve synthetic live prices on this machine. `ota init --demo` writes a config for them."""
    import asyncio

    from replay.local_feed import serve_feed

    asyncio.run(serve_feed(port, seed))
