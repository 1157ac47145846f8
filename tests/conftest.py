import contextlib
import gc
import os
import re

import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support import PATIENCE_S, program
from tests.support.forking import SERVER, fork_server
from tests.support.mosquitto import Mosquitto
from tests.support.ordering import for_workers
from tests.support.venue import FakeVenue

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Each of these costs seconds of CPU time, and tries with another exchange, rule or input what another test also tries.
# So only `make test-all` runs them. They are patterns for a test's id.
THOROUGH = [
    r"test_25_btc_a_week.*\[(one-max|guarded)-\]",
    r"test_first_horizons_on_real_prices",
    r"test_the_target_is_met_in_every_month.*buy.*resting",
    r"test_a_crash_at_each_of_the_first_150",
    r"test_the_named_set_is_offline_once_fetched",
    r"test_fetch_then_replay_equals.*\[(?!bitfinex)",
    r"test_the_commands\[docs/(?!commands)",
    r"test_the_worked_example_with_other_settings",
    r"test_weekly_proceeds_match_the_reference\[(fixed-one-max|relative-one-way)",
    r"test_every_figure_is_the_accounts\[(?!binance)",
    r"test_no_layout_is_read_wrong.*\[[23]\]",
    r"test_in_status_plan_messages_and_the_dashboard\[bounds",
    r"test_with_exact_forecasts_every_week.*-buy\]",
    r"test_a_stock_subscriber_gets_every_order_of_five_years",
]

# These are variants too, or start many processes afresh, but guard money. So `.ci/run` runs them after `make test`.
EXTENDED = [
    r"does_not_sell_again\[copy",
    r"was_lost_with_the_executors_journal",
    r"kept_for_an_absent_executor\[released",
    r"waits_behind_a_slow_one\[current",
    r"another_state_folder_are_refused.*\[released",
    r"a_rest_that_the_exchange_keeps_refusing",
    r"clock_that_is_ahead.*\[the time",
    r"clock_that_is_behind.*\[the handshake",
    r"test_with_a_client_id_every_connection",
    r"test_an_executor_with_a_copy_of",
    r"test_a_restart_of_both_on_the_embedded_broker",
    r"test_a_second_executor_is_refused_and_the_first.*\[amqtt",
    r"test_a_good_set_up_passes.*\[(gemini|coinbase|binance)",
    r"test_check_places_nothing.*\[(gemini|coinbase|binance)",
    r"test_a_lost_reply_is_looked_up.*\[kraken-unknown",
    r"test_no_request_of_any_kind_leaves.*-True",
    r"test_one_command.py::(?!test_a_live_horizon_from)",
    r"test_fresh_start.py",
    r"reports/test_upgrade.py",
    r"simulation/test_shared_key.py",
    r"test_backups.py::(?!.*\[binance)",
    r"test_several_positions.py::test_(two_positions|an_added|one_short|a_lost_journal)",
    r"test_the_trades_on_the_page_fit_a_phone",
    r"test_a_difference_ends_a_fresh_process",
    r"supervisor/test_resting.py::(?!.*\[gemini)",
    r"test_a_second_command_for_the_same_position_and_key",
    r"test_the_owner_is_told_of_a_position_whose_journal",
    r"simulation/test_resting.py",
    r"simulation/test_money.py::(?!test_the_account)",
    r"test_jobs_page.py::test_the_(rent|saver|miner|treasury)",
    r"test_the_commands_and_their_workers_use_highs",
]


def pytest_addoption(parser):
    parser.addoption("--fork", action="store_true", help="fork `ota` processes from one that has its modules loaded")


def pytest_configure(config):
    if config.getoption("fork") and not hasattr(config, "workerinput"):
        stack = contextlib.ExitStack()
        config.add_cleanup(stack.close)
        os.environ[SERVER] = stack.enter_context(fork_server())


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keeps the garbage collector from looking again and again through modules and tests, which stay to the end."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if any(re.search(pattern, item.nodeid) for pattern in THOROUGH):
            item.add_marker("thorough")
        elif any(re.search(pattern, item.nodeid) for pattern in EXTENDED):
            item.add_marker("extended")
    yield  # -m and -k take theirs out
    if hasattr(config, "workerinput"):
        items[:] = for_workers(items, config.workerinput["workercount"])


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test sees the checkout's config or the user's folders, or sends the user a message."""
    structlog.reset_defaults()
    monkeypatch.chdir(tmp_path)
    for name in ("XDG_STATE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    for name in ["OTA_NOTIFY", "OTA_HEARTBEAT", *(name for name in os.environ if name.lower().endswith("_proxy"))]:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def fresh_processes(monkeypatch):
    """For a test of how a process starts, or of what it holds: none is forked, even with --fork."""
    monkeypatch.delenv(SERVER, raising=False)


@pytest.fixture
def page():
    """A page in headless Chromium. A script error, or a request to anywhere but loopback or a file, fails the test."""
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=quiet, timeout=PATIENCE_S * 1000)
        page = browser.new_page(viewport={"width": 1200, "height": 900})
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("pageerror", problems.append)
        page.route(
            re.compile(r"^https?://(?!127\.0\.0\.1:)"),
            lambda route: (problems.append(route.request.url), route.abort()),
        )
        yield page
        browser.close()
    assert problems == []


@pytest.fixture
def venue():
    with FakeVenue() as server:
        yield server


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker
