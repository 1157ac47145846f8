"""Config files as editors save them, and as people mistype them."""

from pathlib import Path

import pytest

from agent.config import load_config
from agent.core.errors import InputError
from agent.plumbing.notices import shown_by


def load(text, encoding="utf-8"):
    Path("config.toml").write_bytes(text.encode(encoding))
    with shown_by((warnings := []).append):
        return load_config(), warnings


def refusal(text, encoding="utf-8"):
    with pytest.raises(InputError) as error:
        load(text, encoding)
    return str(error.value)


@pytest.mark.parametrize(
    ("encoding", "comment"),
    [
        ("cp1252", "f\u00fcr 100 \u20ac \u2013 \u201cgut\u201d"),
        ("cp1251", "\u0403 \u043f\u0440\u043e\u0434\u0430\u0442\u044c"),
        ("cp932", "\u8868\u793a"),
        ("utf-16-le", "\u20ac"),
        ("utf-16-be", "\u20ac"),
        ("utf-32", "\u20ac"),
    ],
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_comments_may_be_in_any_code_page(encoding, comment, end):
    config, warnings = load(f"# {comment}{end}[position] # {comment}{end}quantity = 2{end}", encoding)
    assert (config.position.quantity, warnings) == (2, [])


def test_an_empty_file_is_pointed_out():
    assert load("\n")[1] == ["config.toml: the file is empty, so every key has its default."]


def test_an_amount_in_a_code_page():
    text = 'market.symbol = "BTC/EUR"\nposition.side = "buy"\nposition.quantity = "1\u00a0000 \u20ac"'
    assert load(text, "cp1252")[0].position.quantity == 1000


def test_a_name_in_a_code_page_is_repeated_back_or_refused_and_never_misread():
    config, (warning,) = load('agent.id = "J\u00fcrgen"', "cp1252")
    assert config.agent.id == "J\u00fcrgen" and 'read as "J\u00fcrgen"' in warning
    for name, encoding in [("\u0418\u0432\u0430\u043d", "cp1251"), ("Ko\u010dka", "cp1250"), ("Ay\u015fe", "cp1254")]:
        for key in ("id", "state_dir"):
            message = refusal(f'[agent]\n{key} = "{name}"', encoding)
            assert f"line 2: [agent] {key}" in message and "save the file as UTF-8" in message


def test_a_path_that_exists_shows_its_code_page(tmp_path):
    text = 'agent.state_dir = "Ir\u00e8ne/state"'
    assert "UTF-8" in refusal(text, "cp1252")
    Path("Ir\u00e8ne").mkdir()
    assert load(text, "cp1252")[0].agent.state_dir == str(tmp_path / "Ir\u00e8ne/state")


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("id = \u201cbtc\u201d", "U+201C (left double quotation mark)"),
        ('id = "btc\u201d', "U+201D"),
        ('id\u00a0= "btc"', "U+00A0 (no-break space); type a plain space"),
        ('\u200bid = "btc"', "U+200B (zero width space); delete it"),
        ("seed = \u22121", "U+2212 (minus sign); type -"),
        ("quantity = 0,5", "comma (,)"),
        ("venue = kraken  # mine", 'write venue = "kraken"'),
        ("length = 7 days", 'write length = "7 days"'),
        ("fee = 0.4%", 'write fee = "0.4%"'),
        ("at = 5pm", 'write at = "5pm"'),
        ("repeat = True", "write repeat = true"),
        ("venue: kraken", 'write venue = "kraken"'),
        ('id = "btc', "is not closed"),
        ("id = 'btc", "is not closed"),
        ('quantity = "1" BTC', "inside the quotes"),
        ("id =", "has no value"),
        ("; a comment", "begins with #"),
        ("```toml", "delete this line"),
        ("[agent]", "there already"),
        (r'state_dir = "C:\Users\me"', r"state_dir = 'C:\Users\me'"),
        (r'state_dir = "C:\temp\new"', "single quotes"),
        ('Checkpoint_Every = "soon"', "not a duration"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_its_fix(line, fix):
    message = refusal(f"# \u201cmine\u201d\n[agent]\n{line}\n[market]\n")
    assert "line 3: " in message and fix in message


@pytest.mark.parametrize("line", ["url = mqtt://me:hunter2@host", "password = hunter2", "password_env: hunter2"])
def test_a_line_that_may_hold_a_secret_is_not_repeated(line):
    assert "hunter2" not in refusal(f"[mqtt]\n{line}")


def test_a_folder_that_the_release_made_from_an_escape_is_still_used(tmp_path):
    Path("a\tb").mkdir()
    config, (warning,) = load(r'agent.state_dir = "a\tb"')
    assert config.agent.state_dir == str(tmp_path / "a\tb") and "U+0009" in warning
