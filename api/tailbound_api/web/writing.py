"""A problem as YAML, laid out as a person would write it. Text that could be misread is quoted."""

import json
import re
from collections.abc import Iterator, Mapping

PLAIN = re.compile(r"[A-Za-z_](?:[\w .()*@+/<=>^-]*[\w)])?", re.ASCII)
EXPRESSION = re.compile(r"-?[\w(][\w .,()\[\]*@+/<=>^-]*[\w)\]]", re.ASCII)  # not inside brackets
NOT_TEXT = re.compile(r"true|false|null|[-+]?(?:0[xo]\w+|[\d._]+(?:e[-+]?\d+)?)", re.IGNORECASE)
NOT_ASCII = re.compile("[\x7f-\uffff]")
EXACT_INTEGERS = 2**53


def to_yaml(problem: Mapping[str, object]) -> str:
    return "".join(f"{line}\n" for line in _lines(problem, ""))


def _lines(mapping: Mapping[str, object], indent: str) -> Iterator[str]:
    for key, value in mapping.items():
        head = f"{indent}{inline(key)}:"
        if isinstance(value, dict) and value:
            yield head
            yield from _lines(value, f"{indent}  ")
        elif isinstance(value, list) and value and isinstance(value[0], list):
            yield head
            yield from (f"{indent}  - {inline(row)}" for row in value)
        else:
            yield f"{head} {inline(value, EXPRESSION)}"


def inline(value: object, bare: re.Pattern[str] = PLAIN) -> str:
    """A value on one line. Only text that matches `bare` goes without quotes."""
    match value:
        case list():
            return f"[{', '.join(map(inline, value))}]"
        case str():
            safe = bare.fullmatch(value) and not NOT_TEXT.fullmatch(value)
            return value if safe else quoted(value)
        case float() if value.is_integer() and abs(value) < EXACT_INTEGERS:
            return str(int(value))
    return json.dumps(value)


def quoted(text: str) -> str:
    """Both JSON and YAML. Unseen characters are escaped, as YAML folds or refuses some of them."""
    return NOT_ASCII.sub(
        lambda found: found[0] if found[0].isprintable() else f"\\u{ord(found[0]):04x}",
        json.dumps(text, ensure_ascii=False),
    )
