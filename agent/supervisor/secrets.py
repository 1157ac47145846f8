"""Secrets, and how they are kept from every process but the executor's.

They are handed over in a socket with the value waiting in its buffer, which no command line, environment or file shows.
Only a process that inherits the socket can read it, since a socket cannot be opened again through /proc. Reading leaves
the value in place, so one socket serves every restart.
"""

import os
import pickle
import socket
from typing import Any

from agent.config import Config
from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError

SHORTEST_KEY = 8  # a shorter value may well be in another variable by chance


def executors_variables(config: Config) -> dict[str, str]:
    """What the environment holds that is the executor's alone: the keys, any copy of them under another name, and the
    password of a broker user that only it has."""
    names = {getattr(each, key) for each in (config.executor, ExecutorSettings()) for key in ("key_env", "secret_env")}
    keys = {key for name in names if len(key := os.environ.get(name, "")) >= SHORTEST_KEY}
    if config.executor.mqtt_username and config.mqtt.password_file:
        names.add(config.mqtt.password_env)
    return {name: value for name, value in os.environ.items() if name in names or value in keys}


def environment_without_keys(config: Config) -> dict[str, str]:
    withheld = executors_variables(config)
    return {name: value for name, value in os.environ.items() if name not in withheld}


MAX_BYTES = 100_000


def pack(value: object) -> int:
    """Puts a value into a new socket, and gives that socket's file number, which the caller must close."""
    if len(data := pickle.dumps(value)) > MAX_BYTES:
        raise InputError(f"the settings or the keys are longer than {MAX_BYTES:,} bytes, which cannot be right")
    sender, receiver = socket.socketpair()
    with sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MAX_BYTES)
        sender.sendall(data)
    return receiver.detach()


def unpack(number: int) -> Any:
    """Reads the value in a socket from `pack`, and closes this process's copy of the socket."""
    with socket.socket(fileno=number) as receiver:
        return pickle.loads(receiver.recv(MAX_BYTES, socket.MSG_PEEK))
