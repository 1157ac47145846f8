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
_ESCAPES = "In a password, write a space as %20, / as %2F, ? as %3F, # as %23, & as %26, @ as %40 and % as %25"
_TELEGRAM = "For Telegram, write tgram://BOT_TOKEN/CHAT_ID"
_NO_CHAT = (
    f"it names no chat, and Telegram tells Apprise of one only for a day after you have written to the bot. {_TELEGRAM}"
    ". To find the id, write to the bot, and open https://api.telegram.org/botBOT_TOKEN/getUpdates"
)
_ADVICE = {  # by what a URL looks like that Apprise does not accept. The first that fits is given.
    r"\{\w+\}|<\w+>|BOT_TOKEN|CHAT_ID": "It holds a placeholder. Put your own value in its place, without brackets",
    r"(?i)^(tgram|telegram|tg):|api\.telegram\.org|\bt\.me/|^(bot)?\d+:[\w-]{30}": _TELEGRAM,
    r"(?i)^(smtps?|e?mail|mailtos?):|^[^:/@]+@[^:/@]+$": f"For mail, write mailtos://USER:PASSWORD@DOMAIN. {_ESCAPES}",
    r"(?i)^https?://": "For your own ntfy server, write ntfys://HOST/TOPIC, and for a plain webhook jsons://HOST/PATH",
    r"^(?!\w+://)": "It must begin with a service's name and ://. If it is part of the URL before it, join them by %20",
    r"@": _ESCAPES,
}
READ_S = 30  # Apprise's own 4 s would take a slow service for dead, and it would get each message again and again
_CAUSES = {
    r"\(53[45], ": f"it refused the login. Check the user and the password. {_ESCAPES}",  # SMTP's codes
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
            advice = ". Check the token and the receiver in the URL" if status[1] in ("401", "403", "404") else ""
            return f"it answered with the status {status[1]}{advice}"
        return next((cause for pattern, cause in _CAUSES.items() if re.search(pattern, text)), "it refused the message")


def advice_for(url: str) -> str:
    """What to tell the owner of a URL that Apprise does not accept. It repeats no part of the URL."""
    return next((f"{UNKNOWN_URL}. {advice}" for form, advice in _ADVICE.items() if re.search(form, url)), UNKNOWN_URL)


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
    service = apprise.Apprise.instantiate(url := json.loads(questions.readline()), asset=asset)
    problem = "" if service else advice_for(url)
    if service and url.lower().startswith("tgram:") and not getattr(service, "targets", True):
        problem = _NO_CHAT
    print(json.dumps(problem), file=answers, flush=True)
    if problem or not service:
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
