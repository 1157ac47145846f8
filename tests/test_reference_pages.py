"""The pages that describe the code agree with it."""

import pkgutil
import re
from decimal import Decimal

from agent.core.lifecycle import HORIZON_LIFE
from agent.executor.lifecycle import ORDER_LIFE
from tests.support import ROOT, doc_block

ARCHITECTURE = (ROOT / "docs/architecture.md").read_text("utf-8")


def test_the_state_diagrams_are_drawn_from_the_tables():
    assert re.findall(r"```mermaid\n(.*?)```", ARCHITECTURE, re.DOTALL) == [
        HORIZON_LIFE.diagram(),
        ORDER_LIFE.diagram(),
    ]


def test_each_step_from_a_frame_to_a_fill_names_a_real_function():
    steps = re.findall(r"\| `(\S+)\.py` \| `(\S+)` \|", ARCHITECTURE)
    assert len(steps) > 10
    assert all(callable(pkgutil.resolve_name(f"agent.{path.replace('/', '.')}:{name}")) for path, name in steps)


def test_every_supported_name_exists_and_the_example_runs(capsys):
    names = re.findall(r"`((?:agent|replay)\.[\w.]+)`", (ROOT / "docs/python-api.md").read_text("utf-8"))
    assert len(names) > 30 and all(pkgutil.resolve_name(name) for name in names)
    exec(doc_block("docs/python-api.md", "import Engine"), {})
    orders = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [reason for reason, _, _ in orders] == ["threshold", "threshold", "deadline"]
    assert sum(Decimal(quantity) for _, quantity, _ in orders) == 1
