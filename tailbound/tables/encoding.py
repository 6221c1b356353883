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
# Korean's bytes are also Chinese ones. Each language's usual letters in that range tell them apart.
USUAL_HANGUL = set(
    "가각간감값강개거건검것게격결경계고공과관교구국권규균그금기까나날남내너년노농는능니다단달당대"
    "더던데도동되된두드들등디때라란래량러레려력로록료루류률르른를름리린립마만말매며면명모목무문물"
    "미민바반발방배버법변별보복본부분불비사산삼상새생서석선설성세소속손송수순스습시식신실심아안액"
    "약양어업없에여역연열영예오온와외요용우운울원월위유율으은을음의이익인일임입있자작장재저적전점"
    "정제조족종주준중증지직진차창채책처천철체초총최추출치카코크타태터테토통투트파판패편평포폴표품"
    "풍프피하학한할함합항해행험현형호화확환황회효후히"
)
USUAL_HANZI = set(
    "安按案把白百板办半包保报北备被本比必币边变标表别并波不部布才财采参仓测策层差产长常场厂车成程"
    "持出初处储次从存达大代带单但当到道得的等低地第点电调定东动都度短对多额而二发法反方房放非费分"
    "份风峰服浮负富该概高告格个各给根工公功供共购股固关管光广规国果过海含行好号合和核很红后候户华"
    "化换黄回会汇或货机基级极及计记际绩季加家价间件建将降交较节结界金进近京经景净究就据均开看科可"
    "空控口库亏来类理里利力例连联量两了料零领流率绿论买卖贸没每美门面民名明模目内能南年农排配批偏"
    "票品平评期其企起气汽前钱强情求区取权全券然人任日融如入"
)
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
    if script == "cp949" and _is_chinese(sample):
        script = "gb18030"
    return script if touching > len(high) / 2 and _share_in_script(sample, script) > 0.7 else latin


def _is_chinese(sample: bytes) -> bool:
    share = _share_in(USUAL_HANZI, sample, "gb18030")
    return share >= 0.5 and share > _share_in(USUAL_HANGUL, sample, "cp949")


def _share_in(usual: set[str], sample: bytes, page: str) -> float:
    letters = [letter for letter in sample.decode(page, "replace") if not letter.isascii()]
    return sum(letter in usual for letter in letters) / max(len(letters), 1)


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
        if encoding:
            raise
        text = content.decode(code_page(content))
    return text.lstrip("\ufeff")
