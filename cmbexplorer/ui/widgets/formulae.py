"""Typeset a little of TeX's notation as MathML, which browsers draw with no script or web font.

There are ``_``, ``^``, braces, ``\\frac`` and ``\\text``. Any other sign is typed as itself.
"""

import re
from collections import deque
from html import escape

_TOKEN = re.compile(r"\\text\{[^}]*\}|\\[a-z]+|\d+(?:\.\d+)?|\S")
_SCRIPTS = {"_": "msub", "^": "msup", "_^": "msubsup"}
_FENCES = "()‖|"


def typeset(text: str) -> str:
    """Return text as HTML paragraphs, with $inline$ and $$displayed$$ formulae and *emphasis*."""
    paragraphs = []
    for paragraph in text.strip().split("\n\n"):
        parts = re.split(r"(\$\$.+?\$\$|\$.+?\$)", " ".join(paragraph.split()))
        parts[::2] = [re.sub(r"\*(.+?)\*", r"<em>\1</em>", escape(part)) for part in parts[::2]]
        parts[1::2] = [mathml(part.strip("$"), block=part[1] == "$") for part in parts[1::2]]
        paragraphs.append(f"<p>{''.join(parts)}</p>")
    return "".join(paragraphs)


def mathml(formula: str, *, block: bool = False) -> str:
    """Return one formula as a <math> element."""
    tokens = deque([*_TOKEN.findall(formula), "}"])
    try:
        row = _row(tokens)
    except IndexError:
        row = ""
    if tokens or not row:
        raise ValueError(f"The braces or scripts of {formula!r} are incomplete.")
    return f'<math display="{"block" if block else "inline"}">{row}</math>'


def _row(tokens: deque[str]) -> str:
    """Read up to the closing brace."""
    terms = []
    while tokens[0] != "}":
        term, scripts = _atom(tokens), ""
        for sign in "_^":
            if tokens[0] == sign:
                scripts += tokens.popleft()
                term += _atom(tokens)
        terms.append(f"<{_SCRIPTS[scripts]}>{term}</{_SCRIPTS[scripts]}>" if scripts else term)
    tokens.popleft()
    return f"<mrow>{''.join(terms)}</mrow>"


def _atom(tokens: deque[str]) -> str:
    token = tokens.popleft()
    if token == "{":
        return _row(tokens)
    if token == r"\frac":
        return f"<mfrac>{_atom(tokens)}{_atom(tokens)}</mfrac>"
    if token.startswith(r"\text{"):
        return f"<mtext>{escape(token[6:-1]).replace(' ', '&nbsp;')}</mtext>"
    if token.startswith("\\"):
        raise ValueError(f"{token} is not known: type the sign itself.")
    if token[0].isdigit():
        return f"<mn>{token}</mn>"
    if token.isalpha():
        # A browser's own italic needs a font of mathematical letters, which a machine may lack.
        return f'<mi mathvariant="normal">{token}</mi>'
    tight = ' stretchy="false" lspace="0" rspace="0"' if token in _FENCES else ""
    return f"<mo{tight}>{escape(token)}</mo>"
