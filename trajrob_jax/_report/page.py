"""The pieces of a page. All text is escaped here, and nothing on it refers to anything outside."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

# What a number rests on.
Basis = Literal["proved", "linearised", "sampled"]

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 58em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.7em; margin-bottom: .2em }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #bbb; break-after: avoid }
table { border-collapse: collapse; margin: .7em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em 1.2em .25em 0;
         overflow-wrap: break-word; border-bottom: 1px solid #e2e2e2 }
tr, img { break-inside: avoid }
img { display: block; width: 100%; margin: .7em 0 }
.basis { font-size: .75em; font-weight: normal; border: 1px solid; border-radius: .8em;
         padding: 0 .5em; white-space: nowrap }
.proved { color: #00694d } .linearised { color: #005a8e } .sampled { color: #a34700 }
.missing { border-left: 3px solid #a34700; padding-left: .7em }
@media print { body { font-size: 10pt; margin: 0; max-width: none } }
"""
# Even a fault in the escaping could then run no script, and load nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """HTML that was made here."""


class Labelled(NamedTuple):
    """A heading or a number, with what it rests on."""

    text: str
    basis: Basis


Text = str | Labelled


def _safe(text: Text) -> str:
    if isinstance(text, Labelled):
        return f'{_safe(text.text)} <span class="basis {text.basis}">{text.basis}</span>'
    return text if isinstance(text, Markup) else html.escape(text)


def _element(tag: str, *content: Text, kind: str = "") -> Markup:
    attribute = f' class="{kind}"' if kind else ""
    return Markup(f"<{tag}{attribute}>{''.join(map(_safe, content))}</{tag}>\n")


def paragraph(*content: Text) -> Markup:
    return _element("p", *content)


def missing(why: str) -> Markup:
    return _element("p", "No answer. ", why, kind="missing")


def table(heading: Sequence[Text], rows: Iterable[Sequence[Text]]) -> Markup:
    def line(tag: str, cells: Sequence[Text]) -> Markup:
        return _element("tr", *(_element(tag, cell) for cell in cells))

    body = _element("tbody", *(line("td", row) for row in rows))
    return _element("table", _element("thead", line("th", heading)), body)


def image(svg: bytes, description: str) -> Markup:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return Markup(f'<img alt="{html.escape(description)}" src="{source}">\n')


def section(title: str, parts: Iterable[Markup]) -> Markup:
    return _element("section", _element("h2", title), *parts)


def document(title: str, parts: Iterable[Markup]) -> str:
    head = (
        '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{_element('title', title)}<style>{_STYLE}</style>\n"
    )
    body = _element("body", _element("h1", title), *parts)
    return f'<!doctype html>\n<html lang="en">\n<head>\n{head}</head>\n{body}</html>\n'
