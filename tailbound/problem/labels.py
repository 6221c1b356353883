"""The labels along an axis, and which elements of two axes belong together."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from tailbound.arrays import Indices
from tailbound.errors import shorten, suggestion
from tailbound.problem.expressions.node import Refusal
from tailbound.tables.names import tidy
from tailbound.tables.table import listing, quoted

Labels = tuple[str, ...]
MOST_PARTNERS = 50  # remembered for an axis that is matched by position


class Rank(IntEnum):
    """Of two axes, the higher gives the order. Only the first two may have labels to spare."""

    DATA = 0
    PRODUCT = 1  # the rows of data that multiplies a variable or a random value
    VARIABLE = 2
    RANDOM = 3  # highest, because reordering it would copy each scenario


@dataclass(eq=False)
class Axis:
    size: int
    labels: Labels | None
    owner: str  # what messages call it
    rank: Rank
    cut_from: Labels | None = None  # the labels of the whole, if this part was taken by position
    gaps: Mapping[str, str] = field(default_factory=dict)  # labels set aside, each with its fault
    lost: Labels = ()  # labels that only one of two pieces of data had
    of_groups: bool = False
    partners: list["Axis"] = field(default_factory=list)  # what it was matched with by position

    @property
    def named(self) -> bool:
        """Whether it has labels that do more than count."""
        return self.labels is not None and not counts(self.labels)

    def shown_labels(self) -> Labels | None:
        partners = (each.labels for each in self.partners if each.named and each.size == self.size)
        return self.labels if self.named else next(partners, self.labels)

    def at(self, places: Indices) -> "Axis":
        labels = self.labels and tuple(self.labels[at] for at in places.tolist())
        return replace(self, size=len(places), labels=labels, partners=[])

    def check_whole(self) -> None:
        for fault in self.gaps.values():
            raise Refusal(f"needs all of {self.owner}. {fault}")


class Match(NamedTuple):
    axis: Axis
    first: Indices | None = None  # the elements to take from each side; None for all, as they are
    second: Indices | None = None


def counts(labels: Labels) -> bool:
    start = int(labels[0] == "1")
    return all(label == str(at) for at, label in enumerate(labels, start))


def stems(labels: Labels) -> Labels:
    """Without the words that all share: AAPL for `Close AAPL` or `AAPL US Equity`."""
    if len(labels) < 2:
        return labels
    head, tail = _shared_words(labels), _shared_words([label[::-1] for label in labels])
    return tuple(label[head : len(label) - tail] for label in labels)


def _shared_words(labels: Sequence[str]) -> int:
    """The length of the whole words with which all begin."""
    pairs = zip(min(labels), max(labels), strict=False)
    shared = "".join(a for a, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    return max(shared.rfind(" "), shared.rfind("_")) + 1


def _plain(labels: Labels) -> Labels:
    """A column of numbers has lost the zeros in 0700."""
    plain = tuple(label.lstrip("0") or "0" if label.isdigit() else tidy(label) for label in labels)
    return plain if len(set(plain)) == len(set(labels)) else labels


def _spellings(a: Labels, b: Labels) -> Iterator[tuple[Labels, Labels]]:
    a, b = _plain(a), _plain(b)
    yield a, b
    a, b = (tuple(label.casefold() for label in labels) for labels in (a, b))
    yield a, b
    for pair in ((stems(a), b), (a, stems(b))):
        if set(pair[0]) == set(pair[1]) or not "".join(pair[0]).isdigit():
            yield pair


def common_spelling(a: Labels, b: Labels) -> tuple[Labels, Labels] | None:
    """Both, in the strictest spelling under which they share a label."""
    return next((pair for pair in _spellings(a, b) if not set(pair[0]).isdisjoint(pair[1])), None)


def runs_down(vector: Sequence[Axis], matrix: Sequence[Axis]) -> bool:
    """Whether a vector's labels are those of a matrix's rows, and not those of its columns."""
    if len(vector) != 1 or not vector[0].named or not matrix[0].named:
        return False
    rows, columns = (common_spelling(vector[0].labels or (), a.labels or ()) for a in matrix)
    return rows is not None and columns is None


def _places(wanted: Labels, keys: Labels, holder: Axis) -> Indices:
    """Where each of the wanted keys stands, or −1."""
    found = {key: at for at, key in enumerate(keys)}
    if len(found) < len(keys):
        seen = Counter(keys)
        for key in (key for key in wanted if seen[key] > 1):
            raise Refusal(
                f"finds the label {quoted((holder.labels or keys)[found[key]])} {seen[key]} times "
                f"in {holder.owner}. Keep one, or name another label column with `index`."
            )
    return np.array([found.get(key, -1) for key in wanted], dtype=np.intp)


def _lacks(holder: Axis, absent: Sequence[str], asker: str, used: Indices) -> Refusal:
    for label in absent:
        if label in holder.gaps:
            return Refusal(f"needs {quoted(label)} of {holder.owner}. {holder.gaps[label]}")
    spare = np.delete(np.array(holder.labels, dtype=object), used[used >= 0]).tolist()
    mend = " Add it there, or correct its spelling." if asker else ""
    if holder.rank >= Rank.VARIABLE and asker:
        mend = ' Pick elements with [["a", "b"]], or write [:] after one to match by position.'
    near = suggestion(absent[0], spare) or ("" if asker else f" It has {listing(spare)}.")
    return Refusal(f"finds no label {listing(absent, 5)} in {holder.owner}{asker}.{near}{mend}")


def look_up(axis: Axis, names: Sequence[str]) -> Indices:
    """The places of elements that the user has named."""
    if axis.labels is None:
        raise Refusal(
            f"picks by name, but {axis.owner} has no labels. Use a number, or give it labels: "
            "`like` or `labels` for a variable, and a label column for data."
        )
    wanted, keys = _plain(tuple(names)), _plain(axis.labels)
    places = _places(wanted, keys if set(wanted) & set(keys) else stems(keys), axis)
    if (places < 0).any():
        raise _lacks(axis, [names[int(at)] for at in np.flatnonzero(places < 0)], "", places)
    return places


class Matcher:
    """Matches axes, and adds what the user should know to `warnings`."""

    def __init__(self, warnings: list[str]) -> None:
        self.warnings = warnings

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def match(self, a: Axis, b: Axis) -> Match:
        if b.rank > a.rank:
            axis, second, first = self.match(b, a)
            return Match(axis, first, second)
        if a.labels is None or b.labels is None:
            return self._by_position(a, b)
        if a.labels == b.labels and a.rank > Rank.DATA:
            if not a.named:
                _introduce(a, b)
            return Match(a)
        keys = common_spelling(a.labels, b.labels)
        if keys is None or not _labels_decide(a, b, *keys):
            return self._by_position(a, b)
        places = _places(*keys, b)
        if a.rank == Rank.DATA:
            return _shared_part(a, b, places)
        if (places < 0).any():
            absent = [a.labels[at] for at in np.flatnonzero(places < 0)]
            raise _lacks(b, absent, f", which {a.owner} has", places)
        if b.rank >= min(a.rank, Rank.VARIABLE) and len(set(places.tolist())) < b.size:
            absent = np.delete(np.array(b.labels, dtype=object), places).tolist()
            raise _lacks(a, absent, f", which {b.owner} has", np.arange(a.size))
        return Match(a, None, _unless_in_order(places, b.size))

    def _by_position(self, a: Axis, b: Axis) -> Match:
        a.check_whole()
        b.check_whole()
        if a.size != b.size:
            if a.named and b.named and min(a.size, b.size) > 1 and not (a.cut_from or b.cut_from):
                raise Refusal(
                    f"has shapes that do not match, ({a.size},) and ({b.size},), "
                    f"and {_strangers(a, b)}."
                )
            return Match(a if a.size > b.size else b)
        if a.size == 1:
            return Match(a)
        if a.named and b.named:
            first, second = a.cut_from or a.labels or (), b.cut_from or b.labels or ()
            if common_spelling(first, second) is None:
                if stems(first) != stems(second):
                    self.warn(f"Matched by position, since {_strangers(a, b)}.")
            elif first != second and Rank.DATA in (a.rank, b.rank):
                self.warn(
                    f"A part of {a.owner} or {b.owner} was taken by number, so they are matched by "
                    'position, though their labels differ. Pick by name, as in w[["a", "b"]].'
                )
            if a.cut_from or b.cut_from:
                return Match(Axis(a.size, None, a.owner, a.rank))
        _introduce(a, b)
        named, other = (a, b) if a.named or not b.named else (b, a)
        if named.rank == Rank.DATA and not other.named:
            return Match(other)  # whose order is now tied to the data's, and must stay
        return Match(replace(named, rank=a.rank))

    def settle(self, axis: Axis) -> None:
        """For an axis that is used whole, so that no later match can make up for what it lacks."""
        axis.check_whole()
        if axis.lost:
            self.warn(
                f"{listing(axis.lost, 5)} is left out where {axis.owner} meets other data, since "
                "only one of them has it."
            )


def _strangers(a: Axis, b: Axis) -> str:
    first, second = (f"{each.owner} ({listing(each.labels or (), 2)})" for each in (a, b))
    return f"{first} and {second} share no label"


def _labels_decide(a: Axis, b: Axis, first: Labels, second: Labels) -> bool:
    """Not between 0, 1, 2 and 1, 2, 3, nor in x[1:] - x[:-1], which is about positions."""
    covered = set(first) <= set(second)
    if a.cut_from or b.cut_from:
        whole_data = b.rank == Rank.DATA and not (a.cut_from and b.cut_from)
        return first == second or (covered and whole_data)
    return covered or (a.named and b.named) or a.size != b.size


def _unless_in_order(places: Indices, size: int) -> Indices | None:
    return None if np.array_equal(places, np.arange(size)) else places


def _shared_part(a: Axis, b: Axis, places: Indices) -> Match:
    """Of two pieces of data, neither says which labels are needed: what they meet next does."""
    kept = np.flatnonzero(places >= 0)
    axis, gaps = a.at(kept), {**a.gaps, **b.gaps}
    dropped = [
        np.delete(np.array(x.labels, dtype=object), at) for x, at in ((a, kept), (b, places[kept]))
    ]
    lost = (*a.lost, *b.lost, *(label for part in dropped for label in part if label not in gaps))
    owner = a.owner if len(kept) == a.size else b.owner
    axis = replace(axis, owner=owner, gaps=gaps, lost=tuple(dict.fromkeys(lost)))
    return Match(axis, _unless_in_order(kept, a.size), _unless_in_order(places[kept], b.size))


def _introduce(a: Axis, b: Axis) -> None:
    """Refuse to let a position stand for one label here and for another there."""
    if a.partners is b.partners:
        return
    known = [[each for each in (axis, *axis.partners) if each.named] for axis in (a, b)]
    for first in known[0]:
        for second in known[1]:
            if min(first.rank, second.rank) < Rank.VARIABLE and _disagree(first, second):
                go_between = b if first is a else a
                raise Refusal(
                    f"matches {go_between.owner} by position with both {first.owner} and "
                    f"{second.owner}, whose labels are in different orders. Give it their labels: "
                    "`like` or `labels` for a variable, and {label: value} for data."
                )
    for axis, others in ((a, known[1]), (b, known[0])):
        have = {each.labels for each in axis.partners}
        axis.partners += [each for each in others if each.labels not in have]
        del axis.partners[MOST_PARTNERS:]


def _disagree(a: Axis, b: Axis) -> bool:
    if a.labels == b.labels or a.cut_from or b.cut_from:
        return False
    keys = common_spelling(a.labels or (), b.labels or ())
    return keys is not None and keys[0] != keys[1]


def owner(name: str) -> str:
    return f"'{shorten(name, 60)}'"
