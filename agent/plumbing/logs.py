"""Logs go to standard error: readable on a terminal, JSON otherwise."""

import logging
import sys

import structlog


def configure_logs(level: int = logging.INFO) -> None:
    terminal = sys.stderr.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("iso", utc=True),
            structlog.processors.format_exc_info,
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
            if terminal
            else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    for chatty in ("amqtt", "transitions", "mqtt", "websockets", "ccxt"):  # we report their failures in our own words
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
