"""The operators and functions of the language, with their shapes, in terms of graph nodes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tailbound.problem.expressions.atoms import CHOICES, ELEMENTWISE
from tailbound.problem.expressions.linear import Add, Dot, MatVec, Multiply, Sum, Take
from tailbound.problem.expressions.node import Node, Operation, Refusal
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, QuadForm, Reduction
from tailbound.problem.graph import Graph
from tailbound.problem.risk import MEASURES
from tailbound.problem.risk.measure import RiskMeasure

MATRIX_RULE = "a matrix can only be multiplied with @, indexed, or given to quad_form"
MATRIX_CELLS = 10**8


def describe(shape: tuple[int, ...]) -> str:
    return str(shape) if shape else "() (a scalar)"


def number_of(node: Node, role: str) -> float:
    if not node.is_constant or node.shape not in ((), (1,)):
        raise Refusal(f"needs one constant number as its {role}")
    return float(node.array.reshape(()))


class Language(Graph):
    def pair(self, op: Operation, a: Node, b: Node) -> Node:
        """An elementwise operation on two arguments, which broadcast as in NumPy."""
        try:
            shape = np.broadcast_shapes(a.shape, b.shape)
        except ValueError:
            shapes = f"{describe(a.shape)} and {describe(b.shape)}"
            raise Refusal(f"has shapes that do not match: {shapes}") from None
        if len(shape) > 1:
            return self._matrix_arithmetic(lambda *both: op.value(both), shape, a, b)
        return self.make(op, (a, b), shape)

    def _matrix_arithmetic(self, formula: Any, shape: tuple[int, ...], *args: Node) -> Node:
        if any(not arg.is_constant for arg in args):
            shapes = " and ".join(describe(arg.shape) for arg in args)
            raise Refusal(f"has shapes {shapes}, but {MATRIX_RULE}")
        if np.prod(shape, dtype=float) > MATRIX_CELLS:
            raise Refusal(f"would make a matrix of shape {shape}, which is too large")
        with np.errstate(all="ignore"):
            return self.const(formula(*(arg.array for arg in args)))

    def add_all(self, terms: Sequence[Node]) -> Node:
        """A balanced sum, so that many terms do not make a deep graph."""
        if len(terms) == 1:
            return terms[0]
        half = (len(terms) + 1) // 2
        return self.pair(Add(), self.add_all(terms[:half]), self.add_all(terms[half:]))

    def negate(self, a: Node) -> Node:
        if isinstance(a.op, Multiply) and a.args[0] is self.number(-1.0):
            return a.args[1]
        return self.pair(Multiply(), self.number(-1.0), a)

    def multiply(self, a: Node, b: Node) -> Node:
        return self.unary("square", a) if a is b else self.pair(Multiply(), a, b)

    def divide(self, a: Node, b: Node) -> Node:
        if b.is_constant and not b.array.all():
            raise Refusal("divides by zero")
        if a.is_constant and b.is_constant:
            return self._matrix_arithmetic(np.divide, self.pair(Add(), a, b).shape, a, b)
        return self.pair(Multiply(), a, self.unary("power", b, -1.0))

    def power(self, a: Node, b: Node) -> Node:
        if a.is_constant and b.is_constant:
            return self._matrix_arithmetic(np.power, self.pair(Add(), a, b).shape, a, b)
        if a.is_constant:
            if (a.array <= 0).any():
                raise Refusal("needs a positive base, since its exponent is not constant")
            return self.unary("exp", self.pair(Multiply(), self.unary("log", a), b))
        p = number_of(b, "exponent")
        if p in (0, 1):
            return a if p else self.const(np.ones(a.shape))
        named = {2.0: "square", 0.5: "sqrt"}
        return self.unary(named[p], a) if p in named else self.unary("power", a, p)

    def unary(self, name: str, a: Node, p: float = 0.0) -> Node:
        if len(a.shape) > 1:
            return self._matrix_arithmetic(lambda m: ELEMENTWISE[name].value(m, p), a.shape, a)
        return self.make(Elementwise(name, p), (a,), a.shape)

    def matmul(self, a: Node, b: Node) -> Node:
        if not a.shape or not b.shape or a.shape[-1] != b.shape[0]:
            shapes = f"{describe(a.shape)} and {describe(b.shape)}"
            mend = "" if a.shape and b.shape else ". Multiply a scalar with *"
            raise Refusal(f"has shapes that do not match for @: {shapes}{mend}")
        if len(a.shape) == len(b.shape) == 2:
            return self._matrix_arithmetic(np.matmul, (a.shape[0], b.shape[1]), a, b)
        if len(b.shape) == 2:
            a, b = self.transpose(b), a
        if len(a.shape) == 2:
            return self.make(MatVec(a.array), (b,), a.shape[:1])
        return self._dot(a, b)

    def transpose(self, a: Node) -> Node:
        return self.const(a.array.T, ("transpose", a)) if len(a.shape) == 2 else a

    def _dot(self, a: Node, b: Node) -> Node:
        if a is b:
            return self.sum(self.unary("square", a))
        for first, second in ((a, b), (b, a)):
            if first.varies and isinstance(first.op, MatVec) and first.args[0] is second:
                return self.quad_form(second, self.const(first.op.matrix))
            if (
                isinstance(first.op, Multiply)
                and first.args[0].is_constant
                and not first.args[0].shape
            ):
                return self.pair(Multiply(), first.args[0], self._dot(first.args[1], second))
        return self.make(Dot(), (a, b), ())

    def _vector(self, a: Node) -> Node:
        return self.const(a.array.ravel()) if len(a.shape) > 1 else a

    def sum(self, a: Node) -> Node:
        if isinstance(a.op, Multiply) and a.shape and a.args[0].shape == a.args[1].shape:
            return self.make(Dot(), a.args, ())
        return self.make(Sum(), (self._vector(a),), ()) if a.shape else a

    def reduce(self, name: str, a: Node, p: float = 0.0) -> Node:
        if not a.shape:
            return self.unary("abs", a) if name == "norm" else a
        return self.make(Reduction(name, p), (self._vector(a),), ())

    def norm(self, a: Node, p: float) -> Node:
        if p < 1:
            raise Refusal("is not convex: a norm needs p ≥ 1")
        if len(a.shape) > 1:
            raise Refusal(f"takes a vector: {MATRIX_RULE}")
        if p == 1:
            return self.sum(self.unary("abs", a))
        return (
            self.reduce("max", self.unary("abs", a)) if p == np.inf else self.reduce("norm", a, p)
        )

    def huber(self, a: Node, width: Node | None = None) -> Node:
        p = 1.0 if width is None else number_of(width, "width M")
        if p <= 0:
            raise Refusal("needs a positive width M")
        return self.unary("huber", a, p)

    def quad_form(self, v: Node, matrix: Node) -> Node:
        if not matrix.is_constant or len(v.shape) != 1 or matrix.shape != 2 * v.shape:
            shapes = f"{describe(v.shape)} and {describe(matrix.shape)}"
            raise Refusal(f"needs a vector (n,) and a constant matrix (n, n), not shapes {shapes}")
        symmetric = matrix.array + matrix.array.T
        symmetric *= 0.5
        if not v.varies:
            return self.make(Dot(), (v, self.matmul(self.const(symmetric), v)), ())
        sign = 1.0 if np.trace(symmetric) >= 0 else -1.0
        symmetric *= sign
        if not _semidefinite(symmetric):
            raise Refusal(
                "is not convex: its matrix is not positive semidefinite. "
                "Check its entries, or give them with more digits"
            )
        form = self.make(QuadForm(), (v, self.matmul(self.const(symmetric), v)), ())
        return form if sign > 0 else self.negate(form)

    def index(self, a: Node, keys: tuple[Any, ...]) -> Node:
        if len(keys) > len(a.shape):
            raise Refusal(f"has too many indices for shape {describe(a.shape)}")
        try:
            picked = np.asarray((a.array if a.is_constant else np.arange(a.size))[keys])
        except (IndexError, ValueError):
            message = f"has an index outside shape {describe(a.shape)}; indices start at 0"
            raise Refusal(message) from None
        if not picked.size:
            raise Refusal(f"selects nothing from shape {describe(a.shape)}")
        if a.is_constant:
            return self.const(picked)
        return self.make(Take(picked.reshape(-1)), (a,), picked.shape)

    def stack(self, items: list[Node]) -> Node:
        if not items or any(item.shape != items[0].shape for item in items):
            raise Refusal("must list one or more items of one shape")
        if all(item.is_constant for item in items) and len(items[0].shape) < 2:
            return self.const([item.array for item in items])
        if items[0].shape or len(items) ** 2 > MATRIX_CELLS // 100:
            raise Refusal("must be a list of at most 1000 scalars")
        units = map(self.const, np.eye(len(items)))
        return self.add_all(
            [self.pair(Multiply(), unit, x) for unit, x in zip(units, items, strict=True)]
        )

    def risk(self, kind: type[RiskMeasure], loss: Node, *numbers: Node) -> Node:
        measure = kind.written(*map(number_of, numbers, kind.parameters[1:]))
        if loss.has_risk:
            raise Refusal("nests one risk term in another, which is not allowed")
        if len(loss.shape) > 1:
            raise Refusal(f"takes a scalar or a vector: {MATRIX_RULE}")
        return self.make(measure, (loss,), loss.shape)

    def functions(self) -> dict[str, tuple[Callable[..., Node], tuple[str, ...]]]:
        """Each function with its parameters: "?" marks an optional one, and "*" any number."""

        def elementwise(name: str) -> Callable[[Node], Node]:
            return lambda a: self.unary(name, a)

        def choice(name: str) -> Callable[..., Node]:
            return lambda *args: reduce(lambda a, b: self.pair(Choice(name), a, b), args)

        plain = [name for name, atom in ELEMENTWISE.items() if not atom.has_parameter]
        return {
            **{name: (elementwise(name), ("x",)) for name in plain},
            **{name: (choice(name), ("x", "y", "*")) for name in CHOICES},
            "huber": (self.huber, ("x", "M?")),
            "sum": (self.sum, ("x",)),
            "sum_squares": (lambda a: self.sum(self.unary("square", a)), ("x",)),
            "max": (lambda a: self.reduce("max", a), ("x",)),
            "min": (lambda a: self.negate(self.reduce("max", self.negate(a))), ("x",)),
            "log_sum_exp": (lambda a: self.reduce("log_sum_exp", a), ("x",)),
            "norm": (lambda a, p=None: self.norm(a, number_of(p, "p") if p else 2.0), ("x", "p?")),
            "quad_form": (self.quad_form, ("x", "P")),
            **{kind.name: (partial(self.risk, kind), kind.parameters) for kind in MEASURES},
        }


def _semidefinite(matrix: Any) -> bool:
    """To rounding, judged against each row's own diagonal so that units do not matter."""
    diagonal = np.diag(matrix)
    if (diagonal < 0).any() or matrix[diagonal == 0].any() or not np.isfinite(diagonal).all():
        return False
    shifted = matrix.copy()
    np.fill_diagonal(
        shifted, np.where(diagonal > 0, diagonal * (1 + 1e-13 * (100 + len(matrix))), 1)
    )
    return bool(lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0)
