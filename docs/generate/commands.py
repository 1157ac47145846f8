"""The generated parts of commands.md: each command's usage and flags, the flags that they share, and the metrics."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import typer

from agent.cli import build_app
from agent.web.metrics import HELP
from docs.generate.markdown import table


class Flag(NamedTuple):
    """A flag or an argument. Commands share one if its usage and its meaning are the same in each."""

    usage: str
    meaning: str

    @property
    def is_argument(self) -> bool:
        return not self.usage.startswith("-")


def _flag(parameter: Any) -> Flag:
    choices = "|".join(getattr(parameter.type, "choices", ()))
    meaning = parameter.help or ""
    if parameter.param_type_name == "argument":
        name = choices or parameter.name.upper()
        name = name if parameter.required else f"[{name}]"
        return Flag(parameter.metavar or name + "..." * (parameter.nargs == -1), meaning)
    if parameter.is_flag:
        return Flag(parameter.opts[0], meaning)
    if parameter.default is not None:
        meaning = f"{meaning} Default: {parameter.default}.".strip()
    value = parameter.metavar or choices or parameter.opts[0].rpartition("-")[2].upper()
    return Flag(f"{parameter.opts[0]} {value}", meaning)


def _command(name: str, summary: str, flags: Sequence[Flag], shared: Sequence[Flag]) -> str:
    usage = " ".join(["ota", name, *(flag.usage for flag in flags if flag.is_argument)])
    parts = [f"`{usage}`", " ".join(summary.split())]
    own = [flag for flag in flags if flag not in shared and (flag.meaning or not flag.is_argument)]
    if own:
        parts.append(table(("flag", "meaning"), [(f"`{flag.usage}`", flag.meaning) for flag in own]))
    return "\n\n".join(parts)


def blocks() -> dict[str, str]:
    group: Any = typer.main.get_command(build_app())
    flags = {name: [_flag(each) for each in command.params] for name, command in group.commands.items()}
    takers: dict[Flag, list[str]] = defaultdict(list)
    for name, own in flags.items():
        for flag in own:
            takers[flag].append(name)
    shared = [flag for flag, names in takers.items() if len(names) > 1]
    shared.sort(key=lambda flag: (-len(takers[flag]), takers[flag], not flag.is_argument))
    rows = [(f"`{flag.usage}`", flag.meaning, ", ".join(takers[flag])) for flag in shared]
    return {
        "shared flags": table(("flag", "meaning", "commands"), rows),
        **{f"ota {name}": _command(name, each.help, flags[name], shared) for name, each in group.commands.items()},
        "metrics": table(("metric", "meaning"), [(f"`{name}`", text) for name, text in HELP.items()]),
    }
