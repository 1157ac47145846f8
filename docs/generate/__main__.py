"""The program that writes the generated parts of the reference pages. `make docs` runs it.

A page marks such a part with `<!-- generated: NAME -->` and `<!-- end -->`. The module of this package that has the
page's name, with `_` for `-`, makes those parts: its `blocks()` gives the text of each by its name.
"""

import importlib
import re
from pathlib import Path

DOCS = Path(__file__).parent.parent
_PART = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def generated_pages() -> list[Path]:
    return [page for page in sorted(DOCS.glob("*.md")) if _PART.search(page.read_text("utf-8"))]


def up_to_date(page: Path) -> str:
    """The page's text, with each generated part made anew from the code."""
    blocks: dict[str, str] = importlib.import_module(f"docs.generate.{page.stem.replace('-', '_')}").blocks()
    text = _PART.sub(lambda part: f"{part[1]}\n{blocks.pop(part[2]).strip()}\n\n{part[3]}", page.read_text("utf-8"))
    if blocks:
        raise ValueError(f"{page.name} has no place for {', '.join(blocks)}")
    return text


if __name__ == "__main__":
    for each in generated_pages():
        each.write_text(up_to_date(each), "utf-8")
