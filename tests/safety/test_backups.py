"""`ota run --execute live` after its state folder has been restored or left behind."""

import csv
import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from tests.safety.desk import Desk
from tests.support import ota, ota_json, until


def start(desk):
    """Starts the command, which trades only once a share this large has its percent sign."""
    path = Path("config.toml")
    path.write_text(path.read_text().replace("max_jump = 1\n", 'max_jump = "100%"\n'))
    command = desk.start("run", "--execute", "live")
    desk.heard.wait("events", event="horizon_opened")
    return command


@pytest.mark.parametrize(("exchange", "side", "quantity"), [("binance", "sell", 2), ("coinbase", "buy", 500)])
def test_a_restored_backup_converts_only_the_true_rest(exchange, side, quantity):
    with Desk(exchange, 'horizon.length = "1d"; horizon.repeat = false', side=side, quantity=quantity) as desk:
        command = start(desk)
        command.stop()
        shutil.copytree("state", "backup")
        command.start()
        desk.trade_a_part()
        command.stop()
        shutil.rmtree("state")
        shutil.copytree("backup", "state")
        traded = desk.traded

        command.start()
        desk.said("that the agent's journal lacked")
        assert desk.traded == traded
        desk.command("finish")
        desk.check_closed("converted")
        assert command.wait() == 0
        (total,) = ota_json("report")["totals"]
        rows = list(csv.DictReader(ota("ledger", "--format", "koinly").stdout.splitlines()))
        assert total["converted"] == pytest.approx(float(desk.traded)) and len(rows) == len(desk.book.trades)
        assert sum(Decimal(row["Sent Amount"]) for row in rows) == desk.traded


@pytest.mark.parametrize(
    ("repeat", "outlook"), [("true", "ordered before 20"), ("false", "ordered for its one horizon")]
)
def test_with_only_the_config_the_start_is_stopped_until_its_owner_takes_over(repeat, outlook):
    with Desk("gemini", f'horizon.length = "1d"; horizon.repeat = {repeat}', quantity=2) as desk:
        command = start(desk)
        desk.trade_a_part()
        command.stop()
        shutil.rmtree("state")
        for channel in ("state", "executor", "status"):  # the new machine has a new broker
            desk.broker.forget(f"ota/live/btc/{channel}")
        sold = desk.traded

        desk.move(150)
        assert command.start().wait() == 2
        assert f"already converted {sold.normalize():f} BTC" in command.log and "--take-over" in command.log
        assert f"nothing more is then {outlook}" in command.log
        desk.start("run", "--execute", "live", "--take-over")
        desk.said(f"Nothing is {outlook}")
        if repeat == "true":
            until(lambda: desk.heard.json("state")[-1]["booked"]["recovery"], what="the recovery")
        rows = list(csv.DictReader(ota("ledger", "--format", "koinly").stdout.splitlines()))
        assert sum(Decimal(row["Sent Amount"]) for row in rows) == desk.traded == sold
