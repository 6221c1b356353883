"""Find the encoding of a text file."""

import codecs
import re

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"\x84\x31\x95\x33", "gb18030"),
)
LATIN_PAGES = ("cp1252", "cp1250", "mac-roman", "cp850")
# The bytes of each script's common letters. Where two fit equally, the narrower comes first.
SCRIPTS = {
    "cp1251": rb"[\xc0-\xdf]?[\xe0-\xff\xb8]{2,}|\xb9",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "big5": rb"[\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
USUAL = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßÄÅÉÖØÜąćčęěłńřśšůźżžőű€£¥°²³µ–—’“”\xa0")
WORD = re.compile(rb"[\x80-\xff][\x40-\xff]*")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark or a pattern of zero bytes shows."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    start = start[:4096]
    zeros = [start[at::4].count(0) > len(start) / 8 for at in range(4)]
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def code_page(content: bytes) -> str:
    """The likeliest encoding of text that is not valid UTF-8. It can only be a guess."""
    lenient = content[: 2**22].decode(errors="replace")
    strays = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * strays:
        return "utf-8"  # with a few stray bytes
    words = [match[0][:200] for match, _ in zip(WORD.finditer(content), range(500), strict=False)]
    sample = b" ".join(dict.fromkeys(words))
    high = bytes(byte for byte in sample if byte >= 0x80)
    touching = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", sample)))
    latin = max(LATIN_PAGES, key=lambda page: _plausibility(high, page))
    script = max(SCRIPTS, key=lambda page: _share_in_script(sample, page))
    return script if touching > len(high) / 2 and _share_in_script(sample, script) > 0.7 else latin


def _plausibility(high: bytes, page: str) -> float:
    try:
        share = sum(letter in USUAL for letter in high.decode(page)) / max(len(high), 1)
    except UnicodeDecodeError:
        return -1
    return share + (0.25 if page == "cp1252" else 0)


def _share_in_script(sample: bytes, page: str) -> float:
    high = [sum(byte >= 0x80 for byte in part) for part in re.findall(SCRIPTS[page], sample)]
    undefined = sample.decode(page, errors="replace").count("\ufffd")
    return (sum(high) - 2 * undefined) / max(sum(byte >= 0x80 for byte in sample), 1)


def decode(content: bytes) -> str:
    """The text of a whole file. Raises UnicodeDecodeError where no safe guess exists."""
    encoding = marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        page = code_page(content)
        # Korean's bytes are also Chinese ones, which matters unless they stand in comments.
        if encoding or (page == "cp949" and not re.sub(rb"#.*", b"", content).isascii()):
            raise
        text = content.decode(page)
    return text.lstrip("\ufeff")
