"""The process that talks to one service: `python -m agent.notify.worker`.

Apprise blocks, is slow to load and logs parts of its URLs. In a process of its own it can be ended at any time, takes
none of the daemon's time or memory, and keeps no secret in a log. Its parent sends it first the URL, and then
one message at a time. Each gets a text in answer, which is empty for success and otherwise gives the cause.
"""

import json
import logging
import os
import re
import socket
import sys

from agent.plumbing.process import die_with_parent

UNKNOWN_URL = "Apprise does not accept it. Compare it with the form that Apprise's docs give for that service"
READ_S = 30  # Apprise's own 4 s would take a slow service for dead, and it would get each message again and again
_CAUSES = {
    r"(?i)certificate|\bssl": "its certificate was not accepted",
    r"(?i)timed? ?out": "it did not answer in time",
    r"(?i)connection|socket": "it could not be reached",
}


class _Complaints(logging.Handler):
    """A log handler that collects Apprise's complaints. Apprise's own words may hold a token, so only their kind is
    passed on."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or "Exception" in str(record.msg):
            self.lines.append(record.getMessage())

    def cause(self) -> str:
        text = "\n".join(self.lines)
        if status := re.search(r"error=([1-5][0-9][0-9])\b", text):
            return f"it answered with the status {status[1]}"
        return next((cause for pattern, cause in _CAUSES.items() if re.search(pattern, text)), "it refused the message")


def main() -> None:
    parent = socket.socket(fileno=int(sys.argv[1]))
    questions, answers = parent.makefile("r"), parent.makefile("w")
    os.nice(10)
    die_with_parent()

    import apprise

    log = logging.getLogger("apprise")
    log.addHandler(complaints := _Complaints())
    log.setLevel(logging.DEBUG)
    asset = apprise.AppriseAsset(app_id="ota-agent", app_desc="ota-agent", app_url="", async_mode=False)
    service = apprise.Apprise.instantiate(json.loads(questions.readline()), asset=asset)
    print(json.dumps("" if service else UNKNOWN_URL), file=answers, flush=True)
    if not service:
        return
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:  # or a service for short texts would refuse it for ever
        service.overflow_mode = apprise.OverflowMode.SPLIT
    if service.socket_read_timeout == apprise.URLBase.socket_read_timeout:
        service.socket_read_timeout = READ_S
    notifier = apprise.Apprise(service, asset=asset)
    for line in questions:
        title, body, tone = json.loads(line)
        complaints.lines.clear()
        is_sent = notifier.notify(body, title, tone, body_format=apprise.NotifyFormat.TEXT)
        print(json.dumps("" if is_sent else complaints.cause()), file=answers, flush=True)


if __name__ == "__main__":
    main()
