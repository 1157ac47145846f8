"""Writes the pinned files. It is for a checkout of the release, and refuses to replace what is pinned already."""

import contextlib
import importlib
import json
import pkgutil
import sys
import tempfile

import agent
import replay
from agent.config import WebSettings
from agent.web.server import _application
from tests.release import PINNED, journals, names, orders


def python_names():
    modules = (
        importlib.import_module(name)
        for package in (agent, replay)
        for name in [
            package.__name__,
            *(m.name for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")),
        ]
    )
    return {
        f"{module.__name__}:{name}": names.describe(getattr(module, name))
        for module in modules
        for name in ["__name__", *names.defined_names(module)]
    }


def journal_story():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        trades = journals.first_half()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _, (ledger, _) = journals.second_half(trades)
    return {"trades before the kill": trades, "ledger at the end": ledger}


def write(name, table):
    """One entry a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    (PINNED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    if any(PINNED.glob("*.json")):
        sys.exit(f"{PINNED} is not empty. What a release has pinned is never written again.")
    PINNED.mkdir(exist_ok=True)
    write("python", python_names())
    write("commands", names.commands())
    write("config-defaults", names.config_defaults())
    write("config-choices", names.config_choices())
    write("topics", names.topics())
    write("routes", {route.canonical: "GET" for route in _application(WebSettings(), []).router.resources()})
    write("orders", {case: orders.summary(case) for case in orders.CASES})
    write("journals", journal_story())
