"""A pytest plugin for `make mutate`, which saves most of its time.

Tests that have killed a mutant's neighbours run first. Of the executor's tests, which nearly all reach the same
functions, only those run that reach the mutated statement itself, since no other can notice it.
"""

import ast
import collections
import contextlib
import inspect
import os
import pickle
import pkgutil
import sys
import textwrap

import pytest

KILLS, LINES = "kills.tsv", "lines.pickle"
_traced, _reaching = set(), collections.defaultdict(set)  # the ids of tests, and those for each file and line


def _function():
    """Such as agent.executor.risk.xǁCapǁroom, or nothing while no mutant is tried."""
    function, found, _ = os.environ.get("MUTANT_UNDER_TEST", "").partition("__mutmut_")
    return function if found else ""


def _mutated_lines(function):
    """The file and lines, in the unchanged function, of the statement that the mutant changes, if it is in one."""
    module, _, name = function.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{name.split('ǁ')[1]}" if "ǁ" in name else module)
    number = os.environ["MUTANT_UNDER_TEST"].rpartition("_")[2]
    original, mutant = (inspect.unwrap(getattr(owner, f"{name}__mutmut_{each}")) for each in ("orig", number))
    (lines, first), (changed, _) = inspect.getsourcelines(original), inspect.getsourcelines(mutant)
    changed = [line.replace(f"__mutmut_{number}(", "__mutmut_orig(") for line in changed]
    line = next((at for at, pair in enumerate(zip(lines, changed, strict=False), 1) if pair[0] != pair[1]), 0)
    for node in ast.walk(ast.parse(textwrap.dedent("".join(lines)))):
        if isinstance(node, ast.stmt) and not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            last = node.body[0].lineno - 1 if hasattr(node, "body") else node.end_lineno
            if node.lineno <= line <= last:
                return [(module, first + at - 1) for at in range(node.lineno, last + 1)]
    return []


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Notes the lines that a test reaches, in the run in which mutmut notes the functions."""
    if os.environ.get("MUTANT_UNDER_TEST") != "stats" or not item.nodeid.startswith("tests/executor"):
        return (yield)

    def trace(frame, event, _):
        if (module := frame.f_globals.get("__name__", "")).startswith("agent.executor"):
            _reaching[module, frame.f_lineno].add(item.nodeid)
            return trace
        return None

    _traced.add(item.nodeid)
    sys.settrace(trace)
    try:
        return (yield)
    finally:
        sys.settrace(None)


def pytest_sessionfinish(session):
    if os.environ.get("MUTANT_UNDER_TEST") == "stats":
        (session.config.rootpath / LINES).write_bytes(pickle.dumps((_traced, dict(_reaching))))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    path, function = config.rootpath / KILLS, _function()
    with contextlib.suppress(Exception):  # mutmut would count an error here as a kill
        if function.startswith("agent.executor") and (lines := _mutated_lines(function)):
            traced, reaching = pickle.loads((config.rootpath / LINES).read_bytes())
            useless = traced.difference(*(reaching.get(line, ()) for line in lines))
            items[:] = [item for item in items if item.nodeid not in useless] or items[:1]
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
