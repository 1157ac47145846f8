"""Keeps the exchange's keys from every process but the executor's."""

import os

from agent.config import Config
from agent.config.trading import ExecutorSettings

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
