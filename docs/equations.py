"""An MkDocs hook that turns TeX into MathML at build time, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def rendered(found: re.Match[str]) -> str:
        mathml = convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            raise ValueError(f"{unknown[0]} is not rendered in: {found[2]}")
        return mathml

    return _EQUATION.sub(rendered, content)
