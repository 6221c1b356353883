"""The part of the language that makes risk terms, and combines them with other functions."""

from collections.abc import Callable
from functools import partial

from tailbound.problem.exact.means import affine_mean
from tailbound.problem.exact.outcomes import sources_in
from tailbound.problem.expressions.linear import Multiply
from tailbound.problem.expressions.node import Args, Node, Operation, Refusal, in_order
from tailbound.problem.expressions.ratio import ONLY_AS_OBJECTIVE, Ratio
from tailbound.problem.language import Language, number_of
from tailbound.problem.risk import MEASURES
from tailbound.problem.risk.drawdown import CDaR
from tailbound.problem.risk.measure import RiskMeasure, measure_of
from tailbound.problem.sources import Columns, Finite

UNKNOWN_MEAN = (
    "needs the exact mean of an expression, which these distributions do not give. Make the "
    "expression affine in them, or give a scenario table"
)


class RiskLanguage(Language):
    def functions(self) -> dict[str, tuple[Callable[..., Node], tuple[str, ...]]]:
        risks = {kind.name: (partial(self.risk, kind), kind.parameters) for kind in MEASURES}
        return super().functions() | risks

    def risk(self, kind: type[RiskMeasure], loss: Node, *numbers: Node) -> Node:
        measure = kind.written(*map(number_of, numbers, kind.parameters[1:]))
        loss = self._with_exact_means(loss)
        if inner := next((n for n in in_order([loss]) if n.is_risk), None):
            if measure_of(inner).additive and inner.affine.all():
                raise Refusal(UNKNOWN_MEAN)
            raise Refusal(
                "nests one risk term in another. Only the mean of an affine expression may "
                "stand inside a risk term: move the other outside"
            )
        if isinstance(measure, CDaR) and not self._is_history(loss):
            raise Refusal(f"needs the rows of one table: {measure.why_not_sampled(loss)}")
        if measure.centred:
            loss = self._centred(measure, loss)
        loss = self.unary(measure.inner, loss) if measure.inner else loss
        return self.make(measure, (loss,), loss.shape)

    def _is_history(self, loss: Node) -> bool:
        used = [self.sources[k] for k in sources_in([loss])]
        kinds = {type(source) for source in used}
        return kinds == {Columns} or (kinds == {Finite} and len(used) == 1)

    def _centred(self, measure: RiskMeasure, loss: Node) -> Node:
        if not loss.affine.all():
            raise Refusal(
                f"is not convex: {measure.name} needs an argument that is affine in the variables"
            )
        if (mean := affine_mean(self, loss)) is None:
            raise Refusal(UNKNOWN_MEAN)
        return self.add_all([loss, self.negate(mean)])

    def _with_exact_means(self, root: Node) -> Node:
        twins: dict[Node, Node] = {}
        for node in in_order([root], inside_risks=False) if root.has_risk else ():
            if node.is_risk:
                exact = measure_of(node).additive and (
                    self.at_mean(node.args[0]) or affine_mean(self, node.args[0])
                )
                twins[node] = exact or node
            elif any(twins.get(arg, arg) is not arg for arg in node.args):
                twins[node] = self.remake(node, twins)
        return twins.get(root, root)

    def make(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        if any(isinstance(arg.op, Ratio) for arg in args):
            return self._scaled_ratio(op, args)
        if isinstance(op, RiskMeasure) and op.single and not args[0].noise:
            return self.unary(op.single, args[0])
        curved = not op.linear or (op.product and all(arg.varies for arg in args))
        if curved and not op.is_risk and not isinstance(op, Ratio):
            args = tuple(map(self._with_exact_means, args))
        return super().make(op, args, shape)

    def divide(self, a: Node, b: Node) -> Node:
        if a.varies and b.varies and a.size == b.size == 1 and not (a.noise or b.noise):
            return self.make(Ratio(), (a, b), ())
        return super().divide(a, b)

    def _scaled_ratio(self, op: Operation, args: Args) -> Node:
        factor, ratio = sorted(args, key=lambda arg: arg.varies) if len(args) == 2 else args[:1] * 2
        if not (isinstance(op, Multiply) and factor.is_constant and factor.size == 1):
            raise Refusal(f"is not convex. {ONLY_AS_OBJECTIVE}")
        return self.make(Ratio(), (self.pair(op, factor, ratio.args[0]), ratio.args[1]), ())
