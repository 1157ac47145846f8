"""The three kinds of config that `ota init` writes. Each is read back before it is written, and then explained."""

import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from agent.cli.common import check_writable, write_file
from agent.cli.setup import advice
from agent.cli.setup.answers import Answers, as_one, check_not_over, completed, config_of
from agent.cli.setup.basket import check_minimums, minimum_cautions, shares_in_words
from agent.cli.setup.ids import id_cautions, id_for
from agent.cli.setup.small_amounts import cost_in_words
from agent.cli.setup.terminal import say
from agent.cli.setup.text import commented_defaults, short_config
from agent.config import Config, parse_positions
from agent.config.toml import parse_toml
from agent.core.errors import InputError
from agent.output.config_summary import summarize_config


def check_free(path: Path, force: bool) -> None:
    if os.path.exists(path) and not force:
        raise InputError(f"{path} exists already; give --force to replace it, or --config with another name")
    check_writable(path)


def write_demo(path: Path, now_us: int) -> None:
    data = (files("agent") / "demo.toml").read_bytes()
    (config,) = _read(data.decode())
    write_file(path, data)
    say(f"Wrote {path}.", "", *summarize_config(config, now_us), "", *advice.demo_steps(path))


def write_defaults(path: Path, answers: Answers, now_us: int) -> None:
    _write(path, commented_defaults(answers), answers, now_us)


def write_job(path: Path, answers: Answers, now_us: int) -> None:
    config = config_of(answers)
    check_not_over(config, now_us)
    named = answers if answers.id is not None else replace(answers, id=id_for(path, config))
    _write(path, short_config(config_of(completed(named))), answers, now_us)


def _write(path: Path, text: str, answers: Answers, now_us: int) -> None:
    check_minimums(parts := _read(text))
    config = as_one(parts)
    paragraphs = [
        [*summarize_config(config, now_us), *advice.safeguards(config)],
        [*shares_in_words(parts), *minimum_cautions(parts)],
        cost_in_words(least, parts) if (least := config.position.min_order) and answers.min_order is None else [],
        [*advice.assumptions(answers, config), *advice.cautions(config, now_us), *id_cautions(path, config.agent)],
        advice.next_steps(path, config),
    ]
    write_file(path, text.encode())
    say(f"Wrote {path}.")
    for lines in filter(None, paragraphs):
        say("", *lines)


def _read(text: str) -> list[Config]:
    return parse_positions(parse_toml(text))
