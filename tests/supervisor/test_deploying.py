"""The demo, and the commands of the Dockerfile and the compose file. No container is built or run."""

import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import socket
import tomllib
from pathlib import Path

import yaml

from agent.notify.service import key_variables
from agent.supervisor.process import STOP_S
from tests.support import ROOT, config, doc_block, free_port, write_config
from tests.support.command import Command
from tests.support.engine import BLIND, FIXED

STEPS = [line.split(" ", 1) for line in (ROOT / "Dockerfile").read_text().splitlines() if re.match("[A-Z]+ ", line)]
IMAGE = dict(STEPS)  # the last of each kind counts
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())
SERVICE = COMPOSE["services"]["ota"]
GOING_LIVE = "docs/manual/5-going-live.md"


def test_the_demo_beside_a_config_and_busy_ports(page, tmp_path, fresh_processes):
    Path("config.toml").write_text("this is not TOML")
    (temporary := tmp_path / "tmp").mkdir()
    with contextlib.ExitStack() as stack:
        for port in (1884, 8080, 9000):
            with contextlib.suppress(OSError):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
        demo = stack.enter_context(Command("demo", env=os.environ | {"TMPDIR": str(temporary)}))
        demo.logged('"fill"')
        page.goto(re.search(r"dashboard will be at (\S+)", demo.log)[1])
        page.locator("#mode", has_text=re.compile("THIS MACHINE.*PAPER trades")).wait_for()
        assert float(page.inner_text("#converted").rstrip("%")) > 0 and "online" in page.inner_text("#executor")
        demo.process.send_signal(signal.SIGINT)
        assert demo.wait() == 0 and not demo.left_running()
    assert {path.name for path in tmp_path.rglob("*") if path.suffix != ".log"} == {"config.toml", "tmp"}


def test_the_image_is_built_from_all_that_the_package_needs_and_nothing_else():
    copied = {name for step, rest in STEPS if step == "COPY" for name in rest.split()[:-1]}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert copied == {
        "pyproject.toml",
        "LICENSE",
        project["project"]["readme"],
        *wheel["packages"],
        *wheel["force-include"],
    }
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    assert rules[0] == "*" and {rule[1:] for rule in rules if rule.startswith("!")} == copied
    (install,) = [shlex.split(rest) for step, rest in STEPS if step == "RUN" and "pip" in rest]
    assert install[-1].strip(".[]") in project["project"]["optional-dependencies"]
    assert "/" not in IMAGE["FROM"] and not IMAGE["USER"].startswith(("0", "root"))
    assert int(SERVICE["stop_grace_period"].removesuffix("s")) > 2 * STOP_S


def test_the_containers_commands_keep_their_journals_on_the_volume(venue, tmp_path, monkeypatch):
    """`root` stands for the container's file system. It runs only the files that the image copies."""
    root = tmp_path / "root"

    def inside(path):
        return root / path.lstrip("/")

    for name in ("agent", "replay"):
        assert ["COPY", f"{name} {name}"] in STEPS
        shutil.copytree(ROOT / name, inside("/src") / name)
    named, bound = SERVICE["volumes"]
    volume, folder = named.split(":")
    assert volume in COMPOSE["volumes"] and folder == IMAGE["VOLUME"]
    inside(folder).mkdir(0o700)
    venue.price = 130
    text = f'{venue.settings}{FIXED}{BLIND}horizon.length = "1s"; horizon.repeat = false; '
    write_config(f"{text}mqtt.embedded_port = {free_port()}", inside(bound["target"]))
    env = dict.fromkeys(SERVICE["environment"], "") | {"PYTHONPATH": str(inside("/src")), "HOME": str(inside("/none"))}
    env |= {name: str(inside(path)) for name, path in (each.split("=") for each in IMAGE["ENV"].split())}
    assert json.loads(IMAGE["ENTRYPOINT"]) == ["ota"]

    with Command(*SERVICE["command"], env=env, cwd=inside(IMAGE["WORKDIR"])) as service:
        service.logged("staying")  # an exit would make `restart` start it again
        assert "Converted 1 BTC on paper" in service.log and not service.left_running()
        assert service.process.poll() is None and service.stop() == 0
    journals = list(root.rglob("*.sqlite"))
    assert len(journals) == 2 and all(path.is_relative_to(inside(folder)) for path in journals)
    assert json.loads(IMAGE["CMD"]) == [word for word in SERVICE["command"] if word != "--stay"]


def test_compose_passes_on_every_variable_that_holds_a_secret():
    assert SERVICE["environment"] == {name: f"${{{name}:-}}" for name in key_variables([config()])}


def test_the_manuals_file_of_secrets_for_systemd_keeps_its_backslashes():
    """systemd reads quotes and backslashes there as a shell does."""
    values = dict(word.split("=", 1) for word in shlex.split(doc_block(GOING_LIVE, "OTA_API_SECRET='")))
    assert set(values) <= key_variables([config()]) and "KEY-----\\n" in values["OTA_API_SECRET"]


def test_the_manual_says_what_makes_the_unit_wait_for_the_clock():
    assert "systemctl enable systemd-time-wait-sync" in (ROOT / GOING_LIVE).read_text()
