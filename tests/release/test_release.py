import asyncio
import importlib
import types
from decimal import Decimal

import aiohttp
import pytest

from agent.config import WebSettings
from agent.web.server import serve_web
from tests.release import journals, names, orders, pinned, v0_2_0
from tests.support import config, free_port, ota
from tests.support.exchange import Book
from tests.support.orders import order_id_of

each_release = pytest.mark.parametrize("pinned", [pinned, v0_2_0.pinned], ids=["0.1.0", "0.2.0"])


@pytest.mark.parametrize("case", pinned("orders"))
def test_a_released_config_gives_the_same_orders(case):
    assert orders.summary(case) == pinned("orders")[case]


def takes_the_released_calls(released, today):
    """Released parameters keep their names, places and defaults. A new one must be optional."""
    in_order = [each for each in released if each[0] not in ":*"]
    added = [each for each in today if each not in released and f":{each}" not in released]
    kept = all(each in today or each.lstrip(":") in today for each in released)
    return kept and today[: len(in_order)] == in_order and all("=" in each or each[0] == "*" for each in added)


def differences(name, released, today):
    if isinstance(released, dict):
        today = today if isinstance(today, dict) else {}
        for member, description in released.items():
            if member in today:
                yield from differences(f"{name}.{member}", description, today[member])
            else:
                yield f"{name}.{member} is gone"
    elif isinstance(released, list):
        if not (isinstance(today, list) and takes_the_released_calls(released, today)):
            yield f"{name} took {released}, and takes {today}"
    elif released is not None and released != today:
        yield f"{name} was {released}, and is {today}"


def test_every_released_python_name_can_be_imported_and_called_as_before():
    problems = []
    for path, released in pinned("python").items():
        module, name = path.split(":")
        problems += differences(path, released, names.describe(getattr(importlib.import_module(module), name)))
    assert problems == [] and len(pinned("python")) > 700


@pytest.mark.parametrize(
    ("today", "fine"),
    [
        (["a", "b=1", ":c=2"], True),
        (["a", "b=1", "c=2", ":d=None"], True),
        (["b=1", "a", ":c=2"], False),
        (["a", "b=0", ":c=2"], False),
        (["a", ":b=1", ":c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", ":c=2", ":d"], False),
    ],
)
def test_a_changed_signature_is_noticed(today, fine):
    assert takes_the_released_calls(["a", "b=1", ":c=2"], today) == fine


@each_release
def test_every_released_command_and_flag(pinned):
    today = names.commands()
    for command, released in pinned("commands").items():
        for label, use in released.items():
            now = today[command][label]
            assert now["values"] == use["values"] and now["repeats"] >= use["repeats"], (command, label)
        required = {label for label, use in today[command].items() if use["required"]}
        assert required <= {label for label, use in released.items() if use["required"]}


def test_every_released_action_of_ctl():
    usage = ota("ctl", "--help").stdout
    assert all(action in usage for action in [*pinned("python")["agent.cli.control:Action"], "abandon"])


@each_release
def test_every_released_config_key_keeps_its_default_and_its_choices(pinned):
    released = pinned("config-defaults")
    assert {key: value for key, value in names.config_defaults().items() if key in released} == released
    needs = {
        ("bounds.method", "fixed"): "bounds.low = 1; bounds.high = 2",
        ("prediction.method", "fixed"): "prediction.value = 1",
    }
    for key, choices in pinned("config-choices").items():
        section, name = key.split(".")
        for choice in choices:
            parsed = config(f'{key} = "{choice}"; {needs.get((key, choice), "")}')
            assert getattr(getattr(parsed, section), name) == choice


@each_release
def test_every_released_topic_and_field(pinned):
    today = names.topics()
    for topic, released in pinned("topics").items():
        assert (today[topic]["retained"], today[topic]["required"]) == (released["retained"], released["required"])
        for field, kinds in released["fields"].items():
            now, is_choice = today[topic]["fields"][field], kinds[0].startswith("'")
            assert set(kinds) <= set(now) if is_choice else kinds == now, (topic, field)


@each_release
async def test_every_released_route_answers(pinned):
    settings = WebSettings(listen=str(free_port()))
    starting = types.SimpleNamespace(name="btc", runtime=None, failure=None)
    async with serve_web(settings, [starting]), aiohttp.ClientSession(settings.url) as session:
        paths = [route.format(id="btc", name="style.css") for route in pinned("routes")]
        answers = await asyncio.gather(*(session.get(path) for path in paths))
    assert {path: answer.status for path, answer in zip(paths, answers, strict=True) if answer.status != 200} == {
        "/healthz": 503  # since the position is still starting
    }


def test_journals_from_the_middle_of_a_horizon_are_finished_exactly():
    story = pinned("journals")
    book, ledgers = journals.second_half(story["trades before the kill"])
    assert ledgers == [story["ledger at the end"]] * 2
    assert list(map(order_id_of, book.trades)) == [row[0] for row in ledgers[0]]
    assert Book().balances["BTC"] - book.balances["BTC"] == Decimal(1)
