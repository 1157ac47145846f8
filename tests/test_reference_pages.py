"""The pages that describe the code agree with it."""

import json
import pkgutil
import re
from decimal import Decimal
from typing import get_args

import pytest

from agent.check import probe
from agent.core.lifecycle import HORIZON_LIFE
from agent.core.outputs import EventKind
from agent.executor.orders import CHILD_STATES
from agent.mqtt.settings import Purpose
from agent.plumbing.moved import MOVED
from agent.venues import venue_names
from docs.generate import mqtt
from tests.cli.test_check import EVERY_CHECK
from tests.release import pinned, v0_2_0
from tests.support import ROOT, doc_block

ARCHITECTURE = (ROOT / "docs/architecture.md").read_text("utf-8")


def test_the_state_diagrams_are_drawn_from_the_tables():
    assert re.findall(r"```mermaid\n(.*?)```", ARCHITECTURE, re.DOTALL) == [
        HORIZON_LIFE.diagram(),
        CHILD_STATES.diagram(),
    ]


def test_each_name_in_the_architecture_is_in_the_source():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "agent").rglob("*.py"))
    names = set(re.findall(r"`([A-Z]\w+)(?:\.\w+)?`", ARCHITECTURE)) - {"Decimal"}
    assert len(names) > 8 and [each for each in names if not re.search(rf"(?m)^(class )?{each}\b", source)] == []


def test_each_file_that_the_page_on_development_names_exists():
    paths = [name for name in quoted_in("development.md") if re.match(r"(agent|tests)/", name)]
    assert len(paths) > 15 and [path for path in paths if not (ROOT / path).exists()] == []


def quoted_in(page):
    return set(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text("utf-8")))


def test_a_field_of_a_message_cannot_go_unexplained(monkeypatch):
    monkeypatch.setattr(mqtt, "docstrings_in", lambda _: {})
    with pytest.raises(ValueError, match="OrderMessage needs a docstring under id, mode"):
        mqtt.blocks()


def first_cells(page, heading):
    """The quoted names in the first column of the table that has that heading."""
    (rows,) = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", (ROOT / "docs" / page).read_text("utf-8"), re.MULTILINE)
    return {name for row in rows.splitlines() for name in re.findall(r"`(.*?)`", row.split("|")[1])}


def test_the_table_of_venues_has_each_of_ours():
    assert first_cells("venues.md", r"venue \| live trading") == {*venue_names(), "ccxt:okx", "ccxt:bybit", "ccxt:"}


def test_every_check_is_explained_and_no_other():
    assert first_cells("commands.md", "check") == {
        *EVERY_CHECK,
        "executor's broker",
        "shares",
        "unused keys",
        "rate",
        "basket",
        "changes",
        "target",
        "set aside",
        "heartbeat",
        "resting",
    }
    beliefs = {each.name for each in vars(probe).values() if isinstance(each, probe.Belief)}
    assert first_cells("commands.md", "line") == beliefs


def test_every_field_of_saved_traffic_is_explained():
    sample = json.loads((ROOT / "tests/formats/check-1.json").read_text("utf-8"))
    assert set(sample) <= quoted_in("commands.md")


def test_every_client_id_is_listed():
    assert first_cells("mqtt.md", "purpose") == set(get_args(Purpose))


def test_every_event_is_explained_and_no_other():
    assert first_cells("mqtt.md", "event") == set(get_args(EventKind))


def test_the_access_rules_to_add_are_among_those_of_the_same_user():
    users = [rules.splitlines() for rules in doc_block("docs/mqtt.md", "user reader").split("\n\n")]
    documented = {(first.removeprefix("user "), rule) for first, *rules in users for rule in rules}
    added = re.findall(r"^\| `(\w+)` \| `(topic .*?)`", (ROOT / "docs/upgrading.md").read_text("utf-8"), re.MULTILINE)
    assert added and set(added) <= documented


def test_every_offered_module_that_has_moved_is_listed():
    offered = {path.split(":")[0] for path in pinned("python")}
    offered |= {name.rpartition(".")[0] for name in v0_2_0.pinned("python")}
    assert set() < offered & set(MOVED) <= quoted_in("upgrading.md")


def test_every_supported_name_exists_and_the_example_runs(capsys):
    names = re.findall(r"`((?:agent|replay)\.[\w.]+)`", (ROOT / "docs/python-api.md").read_text("utf-8"))
    assert len(names) > 30 and all(pkgutil.resolve_name(name) for name in names)
    exec(doc_block("docs/python-api.md", "import Engine"), {})
    orders = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [reason for reason, _, _ in orders] == ["threshold", "threshold", "deadline"]
    assert sum(Decimal(quantity) for _, quantity, _ in orders) == 1
