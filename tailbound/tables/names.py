"""Column names, and what they say about a column."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from tailbound.tables.table import quoted, refusal

DATE = re.compile(
    r"(\w+ )*(date|dates|datetime|timestamp|datum|fecha|yyyymm(dd)?|дата|日期|日付|날짜)( \w+)*"
    r"|as ?of|caldt|datadate|tradedate"
)
PERIOD = re.compile(
    r"time|time (utc|s|stamp)|year|yr|quarter|month|week|day|hour|minute|period|dt|ds|ts|epoch"
    r"|jahr|monat|tag|stunde|zeit|année|annee|mois|jour|heure|año|mes|día|dia|ano|anno"
)
IDENTIFIER = re.compile(
    r"(\w+ )*(id|idx)|#|no|nr|№|row|rownames|unnamed \d+|index level \d+|level \d+"
    r"|(scenario|szenario|scénario|escenario|scen|sample|obs|observation|simulation|sim|trial|run"
    r"|path|draw|iteration|iter|replication|rep|case|row|record|step|timestep|seed)"
    r"( (no|nr|num|number|index|name))?"
)
LABEL = re.compile(r"(\w+ )*(name|label|ticker|symbol|code)|notes?|comments?|description")
MAYBE_INDEX = re.compile(r"index|number|num|[ijknstx]|\d")
PROBABILITY = re.compile(r"p|pr|prob|probs|proba|probability|probabilities|weights?|likelihood")


def tidy(name: str) -> str:
    """A name without stray spaces and quotes, and with its accents composed."""
    name = unicodedata.normalize("NFC", name).encode(errors="replace").decode()
    name = " ".join(re.sub("[\ufeff\u200b\x00]", "", name).split())
    if len(name) > 1 and name[0] + name[-1] in ('""', "''", "“”"):
        return name[1:-1].strip()
    return name


def says(pattern: re.Pattern[str], name: str) -> bool:
    """Whether a name fits the pattern, however its words are cased and joined."""
    return len(name) <= 60 and _fits(pattern, name)


@lru_cache(maxsize=4096)  # a backtest asks about the same names again and again
def _fits(pattern: re.Pattern[str], name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W_]+|[#№]", unicodedata.normalize("NFKC", spaced).casefold())
    return pattern.fullmatch(" ".join(words[:-1] if words[1:] == ["#"] else words)) is not None


def marks_rows(name: str) -> bool:
    """Whether this is the usual name of a column that dates, counts or labels the rows."""
    return name.casefold() == "index" or any(
        says(pattern, name) for pattern in (DATE, PERIOD, IDENTIFIER, LABEL)
    )


def complete(names: Sequence[str]) -> list[str]:
    """The names, with its position for each blank one. Refuses a duplicate."""
    places: dict[str, int] = {}
    for at, name in enumerate(names):
        if name and places.setdefault(name, at) != at:
            raise refusal(
                f"The header has a duplicate: columns {places[name] + 1} and {at + 1} are both "
                f"named {quoted(name)}. Rename one, or set skip_rows if the header is further down."
            )
    full = []
    for at, name in enumerate(names):
        if not name:
            name = str(at)
            while name in places:
                name = f"_{name}"
        full.append(name)
    return full
