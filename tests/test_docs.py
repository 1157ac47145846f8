"""The docs are run."""

import itertools
import json
import re
import shlex
import urllib.request
from datetime import datetime
from pathlib import Path

import msgspec
import pytest

from agent.config import Config, load_positions
from agent.core.money import percent_down
from agent.mqtt.messages import OrderMessage, decode
from docs.generate.__main__ import generated_pages, up_to_date
from replay.tables import percent
from tests.support import ROOT, doc_block, free_port, ota, ota_json, until
from tests.support.histories import walk
from tests.support.processes import Process

MANUAL = sorted(f"docs/manual/{page.name}" for page in (ROOT / "docs/manual").glob("*.md"))
PAGES = ["README.md", *MANUAL, *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# These need the network, or a daemon, or run until stopped. Only their flags are checked here.
NOT_OFFLINE = re.compile(
    r"--today|ota (init$|run|demo|check|feed|execute|status|ctl|ledger|report|reconcile|fetch)\b|btc-2015-2020|--speed"
)
JOBS, EXAMPLE, BACKTESTING = MANUAL[1:4]  # the first two have tests of their own


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True) for line in lines if line.startswith("ota ")]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page) and page not in (EXAMPLE, JOBS)])
def test_the_commands(page):
    history = walk(168 * 6)
    rows = "".join(
        f"{1_700_000_000 + time // 10**6},{price}\n"
        for time, price in zip(history.times_us, history.prices, strict=True)
    )
    Path("folder").mkdir()
    for name in ("prices.csv", "more.csv", "folder/old.csv"):
        Path(name).write_text(f"time,close\n{rows}")
    Path("ledgers.csv").write_text("time,type,asset,amount\n2026-01-05,deposit,BTC,0.5\n")
    Path("forecast.csv").write_text("ds,yhat\n2026-01-05,100\n")
    Path("miner.toml").write_text('[position]\nquantity = "balance"\n')
    for words in commands(page):
        if NOT_OFFLINE.search(" ".join(words)):
            usage = ota(words[1], "--help").stdout
            assert all(word in usage for word in words if word.startswith("--"))
        else:
            assert ota(*words[1:]).stdout


def test_the_configs_and_code(capsys):
    Path("my_pace.py").write_text(doc_block(BACKTESTING, "class SecondHalf"))
    for text in (block for page in PAGES for block in blocks(page, "toml")):
        Path("config.toml").write_text(text)
        assert load_positions() != [Config()]
    Path("config.toml").write_text(doc_block(BACKTESTING, "pace_file"))
    assert ota_json("replay", "--broker", "none")["warnings"] == []
    exec(doc_block("docs/python-api.md", "import Guard"), {})
    assert capsys.readouterr().out.startswith("1.32859")
    assert decode(blocks("docs/mqtt.md", "json")[0].encode(), OrderMessage).unit == "BTC"


@pytest.mark.parametrize("name", ["commands", "config", "mqtt", "python-api"])
def test_the_reference_says_what_the_code_does(name):
    page = ROOT / f"docs/{name}.md"
    assert page in generated_pages() and page.read_text("utf-8") == up_to_date(page), "run `make docs`"


def test_every_config_key_is_documented():
    keys = {
        f"{section.name}.{key.name}"
        for section in msgspec.structs.fields(Config)
        for key in msgspec.structs.fields(section.type)
    }
    first_cells = re.findall(r"^\| (`\w+\..*?) \|", (ROOT / "docs/config.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(.*?)`", " ".join(first_cells))) >= {*keys, "position.split"}


def test_the_manual_is_read_in_order_from_the_readme():
    assert re.findall(r"^\d\. \[.*?\]\((.*?)\)", (ROOT / "README.md").read_text(), re.MULTILINE) == MANUAL
    for chapter, following in itertools.pairwise(MANUAL):
        assert (ROOT / chapter).read_text().endswith(f"]({Path(following).name})\n")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def example_table(first_heading):
    """The rows of the example's table whose first column has that heading, as lists of cells."""
    pattern = rf"^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)"
    (rows,) = re.findall(pattern, (ROOT / EXAMPLE).read_text(), re.MULTILINE)
    return [row.strip("| ").split(" | ") for row in rows.splitlines()]


def test_the_worked_example():
    Path("week.toml").write_text(blocks(EXAMPLE, "toml")[0])
    Path("week.csv").write_text(blocks(EXAMPLE, "csv")[0])
    plan, replay, advice = (words[1:] for words in commands(EXAMPLE))
    (week,) = ota_json(*replay, "--orders", "orders.jsonl")["horizons"]
    orders = {order["time"][:10]: order for order in map(json.loads, Path("orders.jsonl").read_text().splitlines())}
    ticks = [line.split(",") for line in Path("week.csv").read_text().splitlines()[1:-1]]
    steps = [(f"{datetime.fromisoformat(day):%A}", day, float(price)) for day, price in ticks]
    rows, sold, cash, best = [], 0, 0, 0
    for name, day, price in [*steps, ("the deadline", week["end"][:10], steps[-1][2])]:
        if order := orders.pop(day, None):
            sold, cash = float(order["cumulative_quantity"]), cash + float(order["quantity"]) * price
        best, worst_case = max(best, price), cash + (1 - sold) * week["low"]
        quantity = order["quantity"] if order else "none"
        rows.append([name, f"{price:,.0f}", quantity, f"{worst_case:,.2f}", percent(worst_case / best)])
    assert example_table("day") == rows and not orders
    page = " ".join((ROOT / EXAMPLE).read_text().split())
    assert f"guarantees {percent_down(ota_json(*plan)['guarantee'])} of the best" in page
    assert f"brings {week['average_price']:,.2f}, and TWAP would have brought {best / week['twap_ratio']:,.2f}" in page
    assert ota_json(*advice)["advice"]


def test_the_demo():
    ota("init", "--demo", "--config", "demo.toml")
    ports, text = {str(port): str(free_port()) for port in (9000, 1884, 8080)}, Path("demo.toml").read_text()
    Path("demo.toml").write_text(re.sub("|".join(ports), lambda match: ports[match[0]], text))
    with Process("feed", "--port", ports["9000"]) as feed, Process("run", "--config", "demo.toml") as daemon:
        daemon.logged("horizon_opened")  # so the executor has missed the first order
        with Process("execute", "--config", "demo.toml") as executor:

            def sold():
                with urllib.request.urlopen(f"http://127.0.0.1:{ports['8080']}/api/positions/demo") as answer:
                    return json.load(answer)["state"]["sold_share"]

            assert 0 < until(sold) < 1
            assert (daemon.stop(), executor.stop(), feed.stop()) == (0, 0, 0)
