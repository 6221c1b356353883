"""The lines of a generated kernel, and the arrays that hold its numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tailbound.arrays import AnyArray, Array

UNROLLED = 4  # the length of a longer loop is hidden from LLVM, which would take long to unroll it


class Writer:
    """Indented lines, and the numbers that they refer to."""

    def __init__(self) -> None:
        self.head: list[str] = []
        self.lines: list[str] = []
        self.numbers: list[Array] = []
        self.indices: list[AnyArray] = [np.zeros(0, np.int64)]
        self._filled = 0
        self._depth = 0
        self._joinable: tuple[int, int, int, str] | None = None
        self.work_size = 0
        self._places: dict[str, tuple[str, int]] = {}
        self._counts: dict[int, str] = {}

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    @contextmanager
    def block(self, opening: str | None) -> Iterator[None]:
        if opening:
            self.line(opening)
        self._depth += bool(opening)
        yield
        self._depth -= bool(opening)

    @contextmanager
    def each(self, size: int, index: str = "i", alone: bool = False) -> Iterator[str]:
        """A loop over elements, or none for one element.

        Compile time goes with the number of loops, and is less for `while` than for `range`. So a
        loop joins one of the same length just before it, unless either must run `alone`.
        """
        if size == 1:
            yield "0"
            return
        if not alone and self._joinable == (len(self.lines), self._depth, size, index):
            self.lines.pop()
        else:
            self.line(f"{index} = 0")
            self.line(f"while {index} < {self.count(size)}:")
        self._depth += 1
        yield index
        self.line(f"{index} += 1")
        self._depth -= 1
        self._joinable = None if alone else (len(self.lines), self._depth, size, index)

    def count(self, size: int) -> str:
        if size > UNROLLED and size not in self._counts:
            self._counts[size] = self.index_list(np.array([size]))
        return self._counts.get(size, str(size))

    def store(self, values: Array) -> int:
        self.numbers.append(np.ravel(values))
        self._filled += values.size
        return self._filled - values.size

    def constant(self, values: Array | float) -> str:
        """A local name for one number or for a flat array."""
        array = np.asarray(values, float)
        at = self.store(array)
        if array.size == 1:
            self.head.append(f"p{at} = p[{at}]")
        self._places[f"p{at}"] = "p", at
        return f"p{at}"

    def index_list(self, values: AnyArray) -> str:
        at = sum(map(len, self.indices))
        self.indices.append(values)
        if len(values) == 1:
            self.head.append(f"q{at} = q[{at}]")
        self._places[f"q{at}"] = "q", at
        return f"q{at}"

    def vector(self, name: str, size: int) -> None:
        """Vectors share one array: Numba's compile time grows quickly with their number."""
        if size > 1 and name not in self._places:
            self._places[name] = "work", self.work_size
            self.work_size += size

    def pin(self, name: str, first: int) -> None:
        """Keep a vector at this place in the chain's own state."""
        self._places[name] = "own", first

    def element(self, name: str, size: int, index: str) -> str:
        if size == 1:
            return name
        array, first = self._places[name]
        return f"{array}[at({first} + {index})]"

    def whole(self, name: str, size: int) -> str:
        array, first = self._places[name]
        return f"{array}[{first}:{first + size}]"
