"""Secrets, and how they are kept from every process but the executor's.

They are handed over in a socket with the value waiting in its buffer, which no command line, environment or file shows.
Only a process that inherits the socket can read it, since a socket cannot be opened again through /proc. Reading leaves
the value in place, so one socket serves every restart. A socket holds too little for the settings of many positions,
so those go in a file that has no name.
"""

import os
import pickle
import socket
import stat
import tempfile
from typing import Any

from agent.config import Config
from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError

SHORTEST_KEY = 8  # a shorter value may well be in another variable by chance


def executors_variables(*configs: Config) -> dict[str, str]:
    """What the environment holds that is the executor's alone: the keys of every config, any copy of them under another
    name, and the password of a broker user that only it has."""
    sections = {ExecutorSettings(), *(config.executor for config in configs)}
    names = {name for each in sections for name in (each.key_env, each.secret_env)}
    keys = {key for name in names if len(key := os.environ.get(name, "")) >= SHORTEST_KEY}
    executors = {each.mqtt.password_env for each in configs if each.executor.mqtt_username and each.mqtt.password_file}
    agents = {each.mqtt.password_env for each in configs if each.mqtt.username and not each.mqtt.password_file}
    names |= executors - agents
    return {name: value for name, value in os.environ.items() if name in names or value in keys}


def environment_without_keys(*configs: Config) -> dict[str, str]:
    withheld = executors_variables(*configs)
    return {name: value for name, value in os.environ.items() if name not in withheld}


MAX_BYTES = 100_000


def pack(value: object) -> int:
    """Puts a value into a new socket, and gives that socket's file number, which the caller must close."""
    if len(data := pickle.dumps(value)) > MAX_BYTES:
        raise InputError(
            f"the keys in the environment are longer than {MAX_BYTES:,} bytes together; "
            "put them in files, with [executor] key_file and secret_file"
        )
    sender, receiver = socket.socketpair()
    with sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MAX_BYTES)
        sender.sendall(data)
    return receiver.detach()


def pack_settings(value: object) -> int:
    """Puts a value of any size that holds no key into a nameless file, and gives its number, which the caller must
    close. On Linux the file is in memory, so that a full disk cannot keep a part from starting."""
    with open(os.memfd_create("ota"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile() as file:
        pickle.dump(value, file)
        return os.dup(file.fileno())


def unpack(number: int) -> Any:
    """Reads the value from `pack` or `pack_settings`, and closes this process's copy of the socket or the file."""
    if stat.S_ISSOCK(os.fstat(number).st_mode):
        with socket.socket(fileno=number) as receiver:
            return pickle.loads(receiver.recv(MAX_BYTES, socket.MSG_PEEK))
    with open(number, "rb") as file:
        file.seek(0)
        return pickle.load(file)
