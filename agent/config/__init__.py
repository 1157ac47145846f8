"""The config file: its sections, and how it is read."""

from agent.config.loading import (
    DEFAULT_PATH,
    MAX_BYTES,
    Table,
    load_config,
    load_positions,
    parse_config,
    parse_positions,
    template,
)
from agent.config.sections import AgentSettings, Config, FeedSettings, RecordSettings, WebSettings

__all__ = [
    "DEFAULT_PATH",
    "MAX_BYTES",
    "AgentSettings",
    "Config",
    "FeedSettings",
    "RecordSettings",
    "Table",
    "WebSettings",
    "load_config",
    "load_positions",
    "parse_config",
    "parse_positions",
    "template",
]
