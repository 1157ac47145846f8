"""A second command with the same key is told to join the first, and goes on."""

import asyncio
from pathlib import Path

from agent.executor import key_lock
from agent.executor.key_lock import sharing_warning
from tests.safety.desk import SINGLE
from tests.supervisor.test_several_positions import add, amounts, finish, opened
from tests.support import free_port
from tests.support.command import Stall


def test_two_commands_with_one_key_both_convert_and_the_second_names_the_firsts_folder():
    with Stall(SINGLE) as stall:
        add("a", 1)
        first = stall.start("live", "jobs")
        opened(first, "a")
        second = stall.start("live", add("b", 2, f"mqtt.embedded_port = {free_port()}"))
        opened(second, "b")
        second.logged('"event": "alert"')
        assert f"which runs {Path('jobs').absolute()}, uses the same API key" in str(second.events("alert"))
        assert "same API key" not in first.log and stall.exchange.key not in Path("/proc/net/unix").read_text()
        for name, command in (("a", first), ("b", second)):
            finish(name)
            assert command.wait() == 0
        assert amounts(stall.book) == [1, 2]


def test_a_second_command_for_the_same_position_and_key_is_refused_whatever_its_port_and_state_folder():
    with Stall(SINGLE) as stall:
        add("a", 1)
        first = stall.start("live", "jobs")
        opened(first, "a")
        copy = add("copy", 1, f'agent.id = "a"; agent.state_dir = "../elsewhere"; mqtt.embedded_port = {free_port()}')
        second = stall.start("live", copy)
        assert second.wait() == 2 and "already trades BTC/USD for the agent 'a' with the same key" in second.log
        finish("a")
        assert (first.wait(), amounts(stall.book)) == (0, [1])


async def test_only_the_same_key_at_the_same_address_is_shared_and_the_second_command_succeeds_the_first(monkeypatch):
    monkeypatch.setattr(key_lock, "RETRY_S", 0.01)
    address = f"http://127.0.0.1:{free_port()}"
    first = sharing_warning(address, "key", "first\x1b[2J")
    assert await first.__aenter__() is None
    async with (
        sharing_warning(address, "another key", "") as other_key,
        sharing_warning(f"{address}0", "key", "") as other_address,
        sharing_warning(f"{address}/", "key", "second") as warning,
    ):
        assert other_key is other_address is None and "which runs first" in warning and "\x1b" not in warning
        await first.__aexit__(None, None, None)
        await asyncio.sleep(0.1)
        async with sharing_warning(address, "key", "third") as warning:
            assert "which runs second," in warning
