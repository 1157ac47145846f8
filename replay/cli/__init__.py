"""The commands that work on past prices. They join `ota` through an entry point."""

import typer

from replay.cli.compare import compare
from replay.cli.demo import demo
from replay.cli.feed import feed
from replay.cli.files import fetch, inspect
from replay.cli.replay import replay_command
from replay.cli.study import study

app = typer.Typer()
app.command()(demo)
app.command("replay")(replay_command)
app.command()(compare)
app.command()(study)
app.command()(inspect)
app.command()(fetch)
app.command()(feed)
