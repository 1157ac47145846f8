"""Runs the benchmarks named as arguments, or all, and prints one table. Exits with 1 if a target is missed."""

import contextlib
import importlib
import logging
import sys
import tempfile

import pytest

from agent.cli.common import print_table
from agent.plumbing.logs import configure_logs

GROUPS = [
    "replay",
    "backtest",
    "daemon",
    "waiting",
    "footprint",
    "reading",
    "study",
    "executor",
    "positions",
    "fleet",
    "account",
]

configure_logs(logging.ERROR)
figures, failed = [], []
for group in ([name for name in sys.argv[1:] if name != "--peers"] or GROUPS) + ["peers"] * ("--peers" in sys.argv):
    print(f"measuring {group}", file=sys.stderr)
    module = importlib.import_module(f"tests.benchmarks.{group}")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            figures += module.measure()
        except pytest.skip.Exception as reason:
            print(f"  skipped: {reason}", file=sys.stderr)
        except AssertionError as failure:  # the other groups' figures are still worth having
            print(f"  failed: {failure}", file=sys.stderr)
            failed.append(group)


def row(figure):
    target = f"≤ {figure.at_most:g}" if figure.at_most else f"≥ {figure.at_least:g}" if figure.at_least else ""
    verdict = "" if not target else "ok" if figure.met else "MISSED"
    value = f"{figure.value:,.{0 if figure.value >= 100 else 2}f}{figure.unit}"
    return figure.name, figure.measured, figure.floor, value, target, verdict


print_table(("figure", "measured", "floor", "result", "target", ""), map(row, figures))
if "--peers" in sys.argv:
    print("NautilusTrader and backtrader also simulate a whole exchange, with accounts and matching. We do not.")
sys.exit(bool(failed) or not all(figure.met for figure in figures))
