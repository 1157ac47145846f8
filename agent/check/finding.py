"""The result of one check."""

from typing import Literal, NamedTuple

from agent.core.errors import excerpt

Verdict = Literal["ok", "warning", "skipped", "failed"]


class Finding(NamedTuple):
    """One check's name, verdict and message."""

    name: str
    verdict: Verdict
    message: str

    @property
    def ok(self) -> bool:
        return self.verdict != "failed"


def found(name: str, verdict: Verdict, *sentences: object) -> Finding:
    """Makes a finding. The message is made of full sentences, on one line, whatever an error's text was like."""
    texts = (excerpt(each, 1500).strip() for each in sentences if each)
    return Finding(name, verdict, " ".join(_sentence(text) for text in texts if text))


def _sentence(text: str) -> str:
    """The text with a capital and a full stop. A venue that has no such name is written as a config has it."""
    first = text[0] if text.startswith(("binanceus", "ccxt:")) else text[0].upper()
    return first + text[1:] + "." * (text[-1] not in ".?")
