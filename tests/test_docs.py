"""The docs are run."""

import json
import re
import shlex
import time
import urllib.request
from pathlib import Path

import msgspec
import pytest

from agent.config import Config, load_config
from agent.mqtt.messages import OrderMessage, decode
from tests.support import ROOT, doc_block, free_port, ota, ota_json, until
from tests.support.histories import walk
from tests.support.processes import Process

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# These need the network, or a daemon, or run until stopped. The demo below and the other tests cover them.
NOT_OFFLINE = re.compile(r"ota (run|feed|execute|status|ctl|ledger|fetch)\b|btc-2015-2020|--speed")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True) for line in lines if line.startswith("ota ")]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_the_commands(page):
    history = walk(168 * 6)
    rows = "".join(
        f"{1_700_000_000 + time // 10**6},{price}\n"
        for time, price in zip(history.times_us, history.prices, strict=True)
    )
    Path("folder").mkdir()
    for name in ("prices.csv", "more.csv", "folder/old.csv"):
        Path(name).write_text(f"time,close\n{rows}")
    for words in commands(page):
        if NOT_OFFLINE.search(" ".join(words)):
            usage = ota(words[1], "--help").stdout
            assert all(word in usage for word in words if word.startswith("--"))
        else:
            assert ota(*words[1:]).stdout


def test_the_configs_and_code(capsys):
    Path("my_pace.py").write_text(doc_block("docs/strategies.md", "class SecondHalf"))
    for text in (block for page in PAGES for block in blocks(page, "toml")):
        Path("config.toml").write_text(text)
        assert load_config() != Config()
    Path("config.toml").write_text(doc_block("docs/strategies.md", "pace_file"))
    assert ota_json("replay", "--broker", "none")["warnings"] == []
    exec(doc_block("docs/how-it-works.md", "import Guard"), {})
    assert capsys.readouterr().out.startswith("1.32859")
    assert decode(blocks("docs/mqtt.md", "json")[0].encode(), OrderMessage).unit == "BTC"


def test_every_config_key_is_documented_and_no_other():
    keys = {
        f"{section.name}.{key.name}"
        for section in msgspec.structs.fields(Config)
        for key in msgspec.structs.fields(section.type)
    }
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/config.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(.*?)`", " ".join(first_cells))) == keys


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / page).read_text()):
        assert (path := (ROOT / page).parent / target).exists()
        assert not anchor or anchor in [
            title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        ]


def test_the_demo():
    ota("init", "--demo", "--config", "demo.toml")
    ports, text = {str(port): str(free_port()) for port in (9000, 1884, 8080)}, Path("demo.toml").read_text()
    Path("demo.toml").write_text(re.sub("|".join(ports), lambda match: ports[match[0]], text))
    with Process("feed", "--port", ports["9000"]) as feed, Process("run", "--config", "demo.toml") as daemon:
        daemon.logged("horizon_opened")  # so the executor has missed the first order
        with Process("execute", "--config", "demo.toml") as executor:

            def sold():
                time.sleep(0.2)
                with urllib.request.urlopen(f"http://127.0.0.1:{ports['8080']}/api/positions/demo") as answer:
                    return json.load(answer)["state"]["sold_share"]

            assert 0 < until(sold) < 1
            assert (daemon.stop(), executor.stop(), feed.stop()) == (0, 0, 0)
