"""Pieces of a self-contained HTML page. All text is escaped here."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files


def asset(name: str, package: str = "agent.web") -> str:
    return (files(package) / "static" / name).read_text("utf-8")


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure><img src="{source}" '
        f'alt="{escape(description)}"><figcaption>{escape(description)}</figcaption></figure>'
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> str:
    """An HTML table. On a phone, each row of a "stacked" table becomes a block in which every cell has its name."""

    def line(cells: Sequence[str], tag: str) -> str:
        names = [f' data-name="{escape(name)}"' if "stacked" in kind else "" for name in header]
        return "<tr>" + "".join(f"<{tag}{n}>{escape(c)}</{tag}>" for n, c in zip(names, cells, strict=False)) + "</tr>"

    body = "\n".join(line(row, "td") for row in rows)
    return (
        '<div class="scroll"><table '
        f'class="{kind}"><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table></div>'
    )


def folded(summary: str, content: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{content}</details>"


def page(title: str, parts: Iterable[str]) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>{escape(title)}</title>'
    )
    body = "\n".join([heading(title, 1), *parts])
    return (
        f'<!doctype html><html lang="en"><head>{head}<link rel="icon" '
        f'href="data:,"><style>{asset("style.css")}</style></head>'
        f"<body><main>{body}</main></body></html>"
    ).encode(errors="replace")
