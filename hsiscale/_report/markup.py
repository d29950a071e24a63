"""HTML and SVG in which every string is escaped unless it was built here."""

from collections.abc import Iterable
from html import escape

_VOID = {"img", "input", "meta"}


class Markup(str):
    pass


def join(parts: Iterable[object]) -> Markup:
    """None is left out, so that a part may be absent."""
    return Markup(
        "".join(part if isinstance(part, Markup) else escape(str(part)) for part in parts if part is not None)
    )


def tag(element: str, /, *children: object, **attributes: object) -> Markup:
    """In an attribute's name, a last underscore is dropped and the others become hyphens."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for name, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{element}{written}>" + ("" if element in _VOID else f"{join(children)}</{element}>"))


def table(rows: Iterable[tuple[str, object]]) -> Markup:
    return tag("table", *(tag("tr", tag("th", name, scope="row"), tag("td", value)) for name, value in rows))


def figure(title: str, content: Markup, caption: str | None = None) -> Markup:
    return tag("figure", tag("h3", title), content, tag("figcaption", caption) if caption else None)
