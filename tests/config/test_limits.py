"""However a config or a `--set` is built, it is loaded or refused quickly."""

import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.config import load_config, parse_config
from agent.config.overrides import with_settings
from agent.core.errors import InputError

DOTTED = "a." * 20_000 + "a"
PARTS, DEPTH, ITEMS = "more than 16 parts", "more than 16 deep", "more than 2,000 keys"
TEXT, WORD = "longer than 4,096 characters", "longer than 1,000 characters"
PAST_A_LIMIT = {
    "a dotted key": (f"{DOTTED} = 1", PARTS),
    "a dotted key in quotes": ('"a" . ' * 20_000 + "a = 1", PARTS),
    "a header": (f"[{DOTTED}]", PARTS),
    "the header of a list": (f"[[{DOTTED}]]", PARTS),
    "a key in an inline table": (f"x = {{{DOTTED} = 1}}", PARTS),
    "a key after quotes in a string": (f'x = {{y = """a"b"""", z = \'\\\', w = "#\\\\", {DOTTED} = 1}}', PARTS),
    "nested lists": ("x = " + "[" * 20_000, DEPTH),
    "nested tables": ("x = " + "{a = " * 20_000, DEPTH),
    "keys": ("x = {" + "".join(f"k{n} = 1, " for n in range(20_000)), ITEMS),
    "values": ("x = [" + "1," * 20_000 + "]", ITEMS),
    "a long key": ("k" * 200_000 + " = 1", WORD),
    "a whole number": ("fee = " + "9" * 5000, WORD),
    "a hexadecimal number": ("fee = 0x" + "f" * 200_000, WORD),
    "a fraction": ("fee = 0." + "1" * 200_000, WORD),
    "a string": (f'symbol = "{"a" * 200_000}"', TEXT),
    "quotes that are not closed": ('symbol = "' + '\\"' * 20_000, TEXT),
    "a tiny number": ("fee = 1e-999999999", "more than 1,000 decimals"),
    "a tiny number as text": ('fee = "0e-999999999"', "more than 1,000 decimals"),
}


def refusal(read):
    started = time.process_time()
    with pytest.raises(InputError) as caught:
        read()
    assert time.process_time() - started < 3 and len(str(caught.value)) < 500
    return str(caught.value)


def load(text):
    Path("config.toml").write_text(text)
    return load_config()


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_config_past_a_limit_is_refused_with_the_line_and_the_limit(name):
    line, words = PAST_A_LIMIT[name]
    message = refusal(lambda: load(f"[market]\n{line}\n"))
    assert "line 2" in message and words in message


def test_very_many_sections_are_refused():
    assert ITEMS in refusal(lambda: load("".join(f"[k{n}]\n" for n in range(20_000))))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("".join(f"{'k' * 900}{n} = 1\n" for n in range(1100)), "unknown section or key"),
        ("".join(f'x{n} = """\n' + '\\"' * 2000 + '\n"""\n' for n in range(30)) + "y = '", "line 91"),
        ("2024-01-01,1.5\n" * 20_000, "line 1: it is not of the form"),
    ],
    ids=["long unknown keys", "escaped quotes", "a price file"],
)
def test_within_the_limits_a_mistake_is_explained_quickly(text, words):
    assert words in refusal(lambda: load(text))


def test_comments_and_strings_count_towards_no_other_limit():
    marks = ".[{=," * 500
    config = load(f"# {marks * 100}\n[agent]\nstate_dir = '''/{marks}''' # \"\n[market]\nfee = 0.{'0' * 50}1")
    assert config.agent.state_dir == f"/{marks}" and config.market.fee == Decimal("1e-51")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (f"web.hosts=[{{{DOTTED} = 1}}]", PARTS),
        (f'agent.id="a"\n{DOTTED} = 1', PARTS),
        ("web.hosts=" + "[" * 20_000, DEPTH),
        ("market.fee=" + "1" * 100_000, TEXT),
        ("market.fee=1e-999999999", "more than 1,000 decimals"),
        ("market.fee=[1e99999999999999999999]", "is not a number"),
        ("k" * 130_000 + "=1", "is no key"),
    ],
    ids=lambda value: value[:20],
)
def test_a_setting_has_the_same_limits(setting, words):
    assert words in refusal(lambda: load_config(None, with_settings({}, [setting])))


def test_so_has_a_config_that_a_program_gives():
    assert TEXT in refusal(lambda: parse_config({"horizon": {"length": "1" * 100_000}}))
