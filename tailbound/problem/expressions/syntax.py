"""Read an expression's text into a syntax tree. Nothing in the text is ever evaluated."""

import ast
import re
import unicodedata
from dataclasses import dataclass

from tailbound.errors import shorten
from tailbound.limits import Limits
from tailbound.problem.expressions.node import Refusal

NAME = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"""|(?P<label>"[^"]*"|'[^']*'|[“„][^“”]*[“”]|‘[^’]*’)"""
    r"|(?P<space>\s+)|(?P<sign>[-+*/@()\[\],:<>=.])|(?P<other>.)",
    re.DOTALL,
)
CALL = re.compile(r"\s*\(")
SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}


def normal(name: str) -> str:
    """One spelling for an accented name, however it was typed."""
    return unicodedata.normalize("NFC", name)


def is_name(name: str) -> bool:
    return re.fullmatch(NAME, name) is not None and _without_powers(name)


def names_in(text: str) -> list[str]:
    """Those that are not called as functions, and do not name a column after a point."""
    names = (match for match in TOKEN.finditer(text) if match.lastgroup == "name")
    return [
        match[0]
        for match in names
        if not CALL.match(text, match.end()) and text[match.start() - 1 : match.start()] != "."
    ]


def _without_powers(name: str) -> bool:
    return all(unicodedata.category(letter) != "No" for letter in name)


@dataclass(frozen=True)
class Parsed:
    """Names are masked in the tree, so that `lambda` or `in` can be one; `quote` gives them."""

    text: str
    tree: ast.expr
    offsets: list[int]  # where each character of the masked text stands in the user's

    def quote(self, node: ast.expr | ast.keyword, length: int = 1000) -> str:
        start, stop = self.offsets[node.col_offset], self.offsets[node.end_col_offset or 0]
        return " ".join(self.text[start : min(stop, start + length)].split())

    def attribute(self, node: ast.Attribute) -> str:
        stop = node.end_col_offset or 0
        return self.text[self.offsets[stop - len(node.attr)] : self.offsets[stop - 1] + 1]

    def label(self, node: ast.expr) -> str | None:
        """The text between the quotes, if the node is that."""
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return self.quote(node)[1:-1].strip() if is_text else None


def parse(text: str, limits: Limits) -> Parsed:
    if len(text) > limits.expression_length:
        raise Refusal(
            f"has {len(text)} characters, and the limit is {limits.expression_length} "
            "(expression_length). Put long lists of numbers under data"
        )
    text = normal(text).strip()
    if not text:
        raise Refusal("is empty. Write an expression")
    masked, offsets = _mask(text, limits)
    if re.search(r'"(?: ?"|n)', re.sub(r'"n*"', '"', masked)):
        raise Refusal('has text right after a quoted label. Write several as w[["a", "b"]]')
    try:
        return Parsed(text, ast.parse(masked, mode="eval").body, offsets)
    except (RecursionError, MemoryError):
        raise Refusal("has too many terms or too deep a nesting. Use vectors and sum") from None
    except SyntaxError as error:
        at = offsets[min(max((error.offset or len(masked)) - 1, 0), len(masked) - 1)]
        near = text[max(0, at - 20) : at + 20]
        raise Refusal(f"cannot be read near '{near}': {_advice(masked)}") from None


def _mask(text: str, limits: Limits) -> tuple[str, list[int]]:
    pieces: list[str] = []
    offsets: list[int] = []
    depth = 0
    for match in TOKEN.finditer(text):
        token = match[0]
        if match.lastgroup == "name":
            if not _without_powers(token):
                raise Refusal(f"cannot be read at '{shorten(token)}': write a power as x^2")
            token = "n" * len(token)
        elif match.lastgroup == "label":
            token = '"' + "n" * (len(token) - 2) + '"'
        elif match.lastgroup == "space":
            token = " "
        elif match.lastgroup == "other":
            if token not in SPELLINGS:
                mend = ". Write a share as a fraction: 0.95 for 95%" * (token == "%")
                mend += " alone. Close the quote" * (token in "\"'“”‘’")
                raise Refusal(f"holds the character {token!r}, which no expression may use{mend}")
            token = SPELLINGS[token]
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if depth > limits.expression_depth:
            raise Refusal(
                f"is nested deeper than the limit of {limits.expression_depth} (expression_depth)"
            )
        pieces.append(token)
        offsets += [min(match.start() + i, match.end() - 1) for i in range(len(token))]
    return "".join(pieces), [*offsets, len(text)]


def _advice(masked: str) -> str:
    if masked.count("(") != masked.count(")") or masked.count("[") != masked.count("]"):
        return "its brackets do not pair up"
    if re.search(r"[n\]]\.[0-9]", masked):
        return 'write a column whose name begins with a digit as data["2024"]'
    if re.search(r"[0-9)\]] ?n|[n0-9)] [n0-9]", masked):
        return "an operator is missing. Write a product with *, as in 2 * x"
    if re.search(r"=[<>]|(?<![<>=])=(?!=)", masked):
        return "a constraint uses <=, >= or =="
    return "check its operators and commas"
