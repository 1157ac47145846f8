"""What only version 0.2.0 has pinned. Its commands, config keys, topics and routes are tried in the folder above."""

import importlib
import pkgutil

import pytest

from tests.release import names
from tests.release.test_release import differences
from tests.release.v0_2_0 import documents, journals, orders, pinned

# Version 0.2.0 defined these without offering them, and they have gone. Any other name has at most moved.
REMOVED = {
    "agent.core.limits:stated_keys",
    "agent.executor.exchange:Unplaceable",
    "agent.executor.exchanges:open_session",
    "agent.executor.market:Sized",
    "agent.executor.spending:left_of_budget",
    "agent.executor.spending:spent_in_all",
    "agent.executor.teller:SETTLE_US",
    "agent.supervisor.child:REPORTED_EVENTS",
    "agent.supervisor.part:COMMAND",
    "agent.venues.minimums:known_minimums",
}


@pytest.mark.parametrize("case", pinned("orders"))
def test_a_released_config_gives_the_same_bytes(case):
    assert orders.summary(case) == pinned("orders")[case]


def test_every_listed_python_name_can_be_called_as_before():
    problems = []
    for name, released in pinned("python").items():
        problems += differences(name, released, names.describe(pkgutil.resolve_name(name)))
    assert problems == [] and len(pinned("python")) > 40


def test_every_name_that_has_moved_keeps_its_old_path():
    missing = {
        f"{module}:{name}"
        for module, defined in pinned("defined-names").items()
        for name in defined
        if not hasattr(importlib.import_module(module), name)
    }
    assert missing == REMOVED and len(pinned("defined-names")) > 290


def lost_fields(today):
    """A field that was null when it was pinned may have any kind of value."""
    released = pinned("documents")
    return [
        (name, field, kind)
        for name, fields in today.items()
        for field, kind in released[name].items()
        if field not in fields or kind not in (None, fields[field])
    ]


def test_the_json_of_each_command_has_every_released_field():
    assert lost_fields(documents.of_commands()) == []


def test_a_field_that_is_gone_or_has_another_kind_is_noticed():
    today = pinned("documents")["inspect"] | {".ticks": "text"}
    del today[".first_time"]
    assert {field for _, field, _ in lost_fields({"inspect": today})} == {".ticks", ".first_time"}


def test_journals_with_an_order_in_doubt_are_finished_exactly_and_the_daemon_shows_every_released_field():
    story = pinned("journals")
    sold, ledgers, totals, shown = journals.second_half(story["trades before the kill"])
    assert (sold, ledgers) == (1, [story["ledger at the end"]] * 2)
    assert story["totals"].items() <= totals.items()
    assert lost_fields(shown) == []
