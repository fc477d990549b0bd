"""Changes that MkDocs makes to each page of the site."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
_CODE = re.compile(r"<code>[^<]*</code>")


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site loads no script from elsewhere."""

    def typeset(found: re.Match) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    # A table's cells need their bars escaped, and Python-Markdown would show the backslash.
    return _CODE.sub(lambda found: found[0].replace("\\|", "|"), _FORMULA.sub(typeset, page_html))
