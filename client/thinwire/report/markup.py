"""HTML in which everything is text unless this module built it."""

import html
from collections.abc import Iterable, Sequence

from thinwire.text import printable


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """`class_` stands for class, and `text_anchor` for text-anchor."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>{joined(children)}</{name}>")


def joined(children: Iterable[object]) -> Html:
    return Html("".join(c if isinstance(c, Html) else _escaped(c) for c in children))


def table(headers: Sequence[object], rows: Iterable[Sequence[object]], kind: str = "") -> Html:
    head = tag("thead", tag("tr", *(tag("th", header) for header in headers))) if headers else ""
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="scroll")


def section(title: str, *children: object) -> Html:
    return tag("section", tag("h2", title), *children)


def caption(*children: object) -> Html:
    return tag("p", *children, class_="caption")


def _escaped(value: object) -> str:
    return html.escape(printable(str(value)))
