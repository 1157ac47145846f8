"""A pytest plugin for `make mutate`. Tests that have killed a mutant's neighbours run first, which saves most of the
time. Every test that reaches a survivor still runs."""

import collections
import os

import pytest

KILLS = "kills.tsv"


def _function():
    """Such as agent.executor.risk.xǁCapǁroom, or nothing while no mutant is tried."""
    function, found, _ = os.environ.get("MUTANT_UNDER_TEST", "").partition("__mutmut_")
    return function if found else ""


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    path, function = config.rootpath / KILLS, _function()
    if not (function and path.exists()):
        return
    module, merit = function.rpartition(".")[0], collections.Counter()
    for line in path.read_text("utf-8").splitlines():
        killed, _, test = line.partition("\t")
        merit[test] += 10_000 if killed == function else 100 if killed.rpartition(".")[0] == module else 1
    items.sort(key=lambda item: -merit[item.nodeid])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (function := _function()):
        with (item.config.rootpath / KILLS).open("a", encoding="utf-8") as file:
            file.write(f"{function}\t{item.nodeid}\n")
    return report
