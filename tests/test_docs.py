"""The docs are run."""

import json
import math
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
from replay.tables import percent
from tests.support import ROOT, doc_block, free_port, ota, ota_json, until
from tests.support.histories import walk
from tests.support.processes import Process

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# These need the network, or a daemon, or run until stopped. Only their flags are checked here.
NOT_OFFLINE = re.compile(
    r"--today|ota (run|demo|check|feed|execute|status|ctl|ledger|report|reconcile|fetch)\b|btc-2015-2020|--speed"
)
EXAMPLE, JOBS = "docs/example.md", "docs/jobs.md"  # each has a test of its own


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
    Path("my_pace.py").write_text(doc_block("docs/strategies.md", "class SecondHalf"))
    for text in (block for page in PAGES for block in blocks(page, "toml")):
        Path("config.toml").write_text(text)
        assert load_positions() != [Config()]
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
    first_cells = re.findall(r"^\| (`\w+\..*?) \|", (ROOT / "docs/config.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(.*?)`", " ".join(first_cells))) == {*keys, "position.split"}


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


def write_example(changed_lines=()):
    """Saves the example's two files. Each changed line replaces the line of the config that sets the same key."""
    (settings,), (prices,) = blocks(EXAMPLE, "toml"), blocks(EXAMPLE, "csv")
    for line in changed_lines:
        settings, count = re.subn(rf"^{line.split()[0]} = .*", line, settings, flags=re.MULTILINE)
        assert count == 1
    Path("week.toml").write_text(settings)
    Path("week.csv").write_text(prices)


def replay_example():
    """Runs the page's replay command, and gives the week's result and its orders."""
    _, replay = commands(EXAMPLE)
    (week,) = ota_json(*replay[1:], "--orders", "orders.jsonl")["horizons"]
    return week, [json.loads(line) for line in Path("orders.jsonl").read_text().splitlines()]


def example_days(week, orders):
    """The rows that the example's table of orders should have."""
    ticks = [line.split(",") for line in Path("week.csv").read_text().splitlines()[1:]]
    ticks = [(time, float(price)) for time, price in ticks if time < week["end"]]
    curve = ota_json("plan", "--config", "week.toml", *(f"--at={price}" for _, price in ticks))["sold"]
    steps = [
        (f"{datetime.fromisoformat(time):%A}", time, price, math.floor(share * 10_000) / 10_000)
        for (time, price), (_, share) in zip(ticks, curve, strict=True)
    ]
    steps.append(("the deadline", week["end"], ticks[-1][1], 1))
    by_time = {order["time"]: order for order in orders}
    rows, sold, cash, best = [], 0, 0, 0
    for day, time, price, asked in steps:
        if order := by_time.pop(time, None):
            assert float(order["price"]) == price
            sold = float(order["cumulative_quantity"])
            cash += float(order["quantity"]) * price
        best = max(best, price)
        worst_case = cash + (1 - sold) * week["low"]
        quantities = [f"{asked:.4f}", order["quantity"] if order else "none", f"{sold:.4f}"]
        rows.append([day, f"{price:,.0f}", *quantities, f"{worst_case:,.2f}", percent(worst_case / best)])
    assert not by_time, "the table leaves out an order"
    return rows


def test_the_worked_example():
    write_example()
    plan_command, _ = commands(EXAMPLE)
    plan = ota(*plan_command[1:]).stdout
    assert blocks(EXAMPLE, "text")[0].splitlines() == [line.rstrip() for line in plan.splitlines()]

    week, orders = replay_example()
    days = example_days(week, orders)
    assert example_table("day") == days

    ratios = [week[name] for name in ("ratio", "twap_ratio", "at_once_ratio", "at_deadline_ratio")]
    results = [[f"{week['best_price'] / ratio:,.2f}", percent(1 / ratio)] for ratio in ratios]
    assert [row[1:] for row in example_table("way to sell")] == results

    # The sentences may quote only figures of the run, and these few that follow from them.
    low, high = week["low"], week["high"]
    shares = [1 / week["robustness"], low / high, low / float(orders[0]["price"])]
    derived = [f"{low:,.0f}", f"{high:,.0f}", *map(percent, shares)]
    figure = re.compile(r"\d+(?:[.,]\d+)+%?")
    known = figure.findall(" ".join([plan, *derived, *(cell for row in days + results for cell in row)]))
    sentences = re.sub(r"```.*?```|^\|[^\n]*", "", (ROOT / EXAMPLE).read_text(), flags=re.DOTALL | re.MULTILINE)
    assert set(figure.findall(sentences)) <= set(known)


@pytest.mark.parametrize("row", example_table("changed lines"), ids=lambda row: row[0])
def test_the_worked_example_with_other_settings(row):
    write_example(re.findall(r"`(.*?)`", row[0]))
    week, orders = replay_example()
    assert row[1:] == [
        percent_down(week["guarantee"]),
        str(len(orders)),
        f"{week['average_price']:,.2f}",
        percent(1 / week["ratio"]),
        percent(1 / week["twap_ratio"]),
    ]
    assert 1 / week["ratio"] >= week["guarantee"]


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
