"""Writes the pinned files. It is for a checkout of the release, and refuses to replace what is pinned already."""

import contextlib
import importlib
import json
import pkgutil
import re
import sys
import tempfile
from pathlib import Path

import agent
import replay
from agent.config import WebSettings
from agent.web.server import _application
from tests.executor.unit.exchange import ACKNOWLEDGED, LOST_REPLY, UNSEEN, InformativeExchange
from tests.executor.unit.rig import DEADLINE, Rig, Side, horizon
from tests.executor.unit.test_lost_journals import displace
from tests.release import names
from tests.release.v0_2_0 import PINNED, documents, journals, orders
from tests.support import ROOT


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


def listed_names():
    listed = re.findall(r"`((?:agent|replay)\.\w+(?:\.\w+)*)`", (ROOT / "docs/python-api.md").read_text("utf-8"))
    return {name: names.describe(pkgutil.resolve_name(name)) for name in listed if name != "agent.strategy"}


def defined_names():
    """Every public name of every module, whether it is listed or not."""
    found = (pkgutil.walk_packages(package.__path__, f"{package.__name__}.") for package in (agent, replay))
    modules = (importlib.import_module(module.name) for modules in found for module in modules)
    return {module.__name__: names.defined_names(module) for module in modules}


def executor_with_every_note(folder):
    """A part fill, an order in doubt, an acknowledged one, a queued one, and one that waits for the agent's state."""
    rig = Rig(folder, Side("sell"))
    rig.exchange = InformativeExchange(rig)
    rig.market({0: "0.4", 5: 100}, "-0.05")
    rig.start(refuse_rivals=True, wait_s=10)
    displace(rig)
    rig.report(earlier := rig.order(**DEADLINE))
    rig.send(earlier | {"quantity": "2"})  # an old id with new content, which marks its horizon as a lost journal's
    rig.market(0, "-0.05")
    rig.exchange.script |= {"place": [LOST_REPLY, ACKNOWLEDGED], "look_up": [UNSEEN] * 99}
    rig.send(**DEADLINE, **horizon(7, 14))
    rig.send(**DEADLINE, **horizon(7, 14))
    rig.tell(paused=True)
    rig.send(**DEADLINE, **horizon(7, 14))
    rig.start(hears_state=False, wait_s=0.1).send(**DEADLINE, **horizon(7, 14))
    rig.kill()
    journals.dump(folder / "executor/journal.db", "executor-notes-2.sql")


def write(name, table):
    """One entry a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    (PINNED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    if any(PINNED.glob("*.json")):
        sys.exit(f"{PINNED} is not empty. What a release has pinned is never written again.")
    PINNED.mkdir(exist_ok=True)
    with scratch():
        trades = journals.first_half()
    with scratch():
        _, (ledger, _), totals, of_a_daemon = journals.second_half(trades)
    write("journals", {"trades before the kill": trades, "ledger at the end": ledger, "totals": totals})
    with scratch():
        write("documents", documents.of_commands() | of_a_daemon)
        write("orders", {case: orders.summary(case) for case in orders.CASES})
    with scratch() as folder:
        executor_with_every_note(folder)
    write("python", listed_names())
    write("defined-names", defined_names())
    write("commands", names.commands())
    write("config-defaults", names.config_defaults())
    write("config-choices", names.config_choices())
    write("topics", names.topics())
    write("routes", {route.canonical: "GET" for route in _application(WebSettings(), []).router.resources()})
