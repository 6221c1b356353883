"""The operators and functions of the language, with their shapes, in terms of graph nodes."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import sparse

from tailbound.problem.expressions.atoms import CHOICES, ELEMENTWISE
from tailbound.problem.expressions.linear import Dot, MatVec, Multiply, Sum
from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, QuadForm, Reduction
from tailbound.problem.roots import as_norm
from tailbound.problem.semidefinite import is_semidefinite
from tailbound.problem.shaping import Shaping, axis_of, describe


def number_of(node: Node, role: str) -> float:
    if not node.is_constant or node.shape not in ((), (1,)):
        raise Refusal(f"needs one constant number as its {role}")
    return float(node.array.reshape(()))


class Language(Shaping):
    def negate(self, a: Node) -> Node:
        if isinstance(a.op, Multiply) and a.args[0] is self.number(-1.0):
            return a.args[1]
        return self.pair(Multiply(), self.number(-1.0), a)

    def multiply(self, a: Node, b: Node) -> Node:
        return self.unary("square", a) if a is b else self.pair(Multiply(), a, b)

    def divide(self, a: Node, b: Node) -> Node:
        if b.is_constant and not b.array.all():
            raise Refusal("divides by zero")
        if a.is_constant and b.is_constant and not a.is_sparse:
            return self.folded(np.divide, a, b)
        return self.pair(Multiply(), a, self.unary("power", b, -1.0))

    def power(self, a: Node, b: Node) -> Node:
        if a.is_constant and b.is_constant and not (a.is_sparse and b.size == 1):
            return self.folded(np.power, a, b)
        if a.is_constant and not b.is_constant:
            if (a.array <= 0).any():
                raise Refusal("needs a positive base, since its exponent is not constant")
            return self.unary("exp", self.pair(Multiply(), self.unary("log", a), b))
        p = number_of(b, "exponent")
        if p in (0, 1):
            return a if p else self.const(np.ones(a.shape))
        named = {2.0: "square", 0.5: "sqrt"}
        return self.unary(named[p], a) if p in named else self.unary("power", a, p)

    def unary(self, name: str, a: Node, p: float = 0.0) -> Node:
        with np.errstate(all="ignore"):
            if a.is_sparse and ELEMENTWISE[name].value(np.zeros(1), p) == 0:
                matrix = sparse.csr_array(a.matrix, copy=True)
                matrix.data = ELEMENTWISE[name].value(matrix.data, p)
                return self.const(matrix)
        if name == "sqrt" and not a.concave.all() and (norm := as_norm(self, a)):
            return norm
        return self.make(Elementwise(name, p), (a,), a.shape)

    def matmul(self, a: Node, b: Node) -> Node:
        if not a.shape or not b.shape or a.shape[-1] != b.shape[0]:
            shapes = f"{describe(a.shape)} and {describe(b.shape)}"
            mend = "" if a.shape and b.shape else ". Multiply a scalar with *"
            raise Refusal(f"has shapes that do not match for @: {shapes}{mend}")
        return self._dot(a, b) if len(a.shape) == len(b.shape) == 1 else self.matrix_product(a, b)

    def _dot(self, a: Node, b: Node) -> Node:
        if a is b:
            return self.sum(self.unary("square", a))
        for first, second in ((a, b), (b, a)):
            if first.varies and isinstance(op := first.op, MatVec):
                if first.args[0] is second:
                    return self.quad_form(second, self.const(op.matrix))
                if _is_multiple(first.args[0]) and first.args[0].args[1] is second:  # 2 * x @ P @ x
                    form = self.quad_form(second, self.const(op.matrix))
                    return self.pair(Multiply(), first.args[0].args[0], form)
            if _is_multiple(first):
                return self.pair(Multiply(), first.args[0], self._dot(first.args[1], second))
        return self.make(Dot(), (a, b), ())

    def sum(self, a: Node, axis: int | None = None) -> Node:
        if (axis := _across(a, axis)) is not None:
            return self.sum_along(a, axis)
        if a.is_sparse:
            return self.const(a.matrix.sum())
        if isinstance(a.op, Multiply) and a.shape and a.args[0].size == a.args[1].size:
            return self.make(Dot(), a.args, ())
        return self.make(Sum(), (a,), ()) if a.shape else a

    def reduce(self, name: str, a: Node, p: float = 0.0, axis: int | None = None) -> Node:
        if (axis := _across(a, axis)) is not None:
            return self._reduce_rows(name, a if axis else self.transpose(a), p)
        if not a.shape:
            return self.unary("abs", a) if name == "norm" else a
        return self.make(Reduction(name, p), (a,), ())

    def _reduce_rows(self, name: str, a: Node, p: float) -> Node:
        count, width = a.shape
        if a.is_constant:
            return self.const(Reduction(name, p).value([a.array])[:, 0])
        if name != "max" or count <= np.log2(width):
            return self.stack([self.reduce(name, self.index(a, (k,)), p) for k in range(count)])
        while (width := a.shape[1]) > 1:  # all rows at once, by halves
            halves = slice((width + 1) // 2), slice(width // 2, None)
            a = self.pair(Choice("maximum"), *(self.index(a, (slice(None), h)) for h in halves))
        return self.flat(a)

    def norm(self, a: Node, p: float, axis: int | None = None) -> Node:
        if p < 1:
            raise Refusal("is not convex: a norm needs p ≥ 1")
        if p == 1:
            return self.sum(self.unary("abs", a), axis)
        if p == np.inf:
            return self.reduce("max", self.unary("abs", a), axis=axis)
        return self.reduce("norm", a, p, axis)

    def written_norm(self, a: Node, p: Node | float | None = None, axis: int | None = None) -> Node:
        if p is not None and axis is None and len(a.shape) == 2 and min(a.shape) > 1:
            raise Refusal(
                "takes a vector. For each row or column of a matrix add axis=, and for all its "
                "elements as one vector write norm(reshape(x, -1), p)"
            )
        return self.norm(a, number_of(p, "p") if isinstance(p, Node) else p or 2.0, axis)

    def huber(self, a: Node, width: Node | None = None) -> Node:
        p = 1.0 if width is None else number_of(width, "width M")
        if p <= 0:
            raise Refusal("needs a positive width M")
        return self.unary("huber", a, p)

    def quad_form(self, v: Node, matrix: Node) -> Node:
        if not matrix.is_constant or len(v.shape) != 1 or matrix.shape != 2 * v.shape:
            shapes = f"{describe(v.shape)} and {describe(matrix.shape)}"
            raise Refusal(f"needs a vector (n,) and a constant matrix (n, n), not shapes {shapes}")
        symmetric = matrix.matrix + matrix.matrix.T
        symmetric *= 0.5
        if not v.varies:
            return self.make(Dot(), (v, self.matmul(self.const(symmetric), v)), ())
        sign = 1.0 if symmetric.trace() >= 0 else -1.0
        symmetric *= sign
        if not is_semidefinite(symmetric):
            raise Refusal(
                "is not convex: its matrix is not positive semidefinite. "
                "Check its entries, or give them with more digits"
            )
        form = self.make(QuadForm(), (v, self.matmul(self.const(symmetric), v)), ())
        return form if sign > 0 else self.negate(form)

    def functions(self) -> dict[str, tuple[Callable[..., Node], tuple[str, ...]]]:
        """Each function with its parameters: "?" marks an optional one, and "*" any number."""

        def elementwise(name: str) -> Callable[[Node], Node]:
            return lambda a: self.unary(name, a)

        def choice(name: str) -> Callable[..., Node]:
            return lambda *args: reduce(lambda a, b: self.pair(Choice(name), a, b), args)

        largest = partial(self.reduce, "max")
        plain = [name for name, atom in ELEMENTWISE.items() if not atom.has_parameter]
        return {
            **{name: (elementwise(name), ("x",)) for name in plain},
            **{name: (choice(name), ("x", "y", "*")) for name in CHOICES},
            "huber": (self.huber, ("x", "M?")),
            "sum": (self.sum, ("x",)),
            "sum_squares": (lambda a, axis=None: self.sum(self.unary("square", a), axis), ("x",)),
            "max": (largest, ("x",)),
            "min": (lambda a, axis=None: self.negate(largest(self.negate(a), axis=axis)), ("x",)),
            "log_sum_exp": (partial(self.reduce, "log_sum_exp"), ("x",)),
            "norm": (self.written_norm, ("x", "p?")),
            "quad_form": (self.quad_form, ("x", "P")),
        }


def _is_multiple(a: Node) -> bool:
    """Of its second argument, by a constant number."""
    return isinstance(a.op, Multiply) and a.args[0].is_constant and not a.args[0].shape


def _across(a: Node, axis: int | None) -> int | None:
    """The axis of a matrix that a reduction takes away; None where it takes all elements."""
    axis = None if axis is None else axis_of(a.shape, axis)
    return axis if len(a.shape) == 2 else None
