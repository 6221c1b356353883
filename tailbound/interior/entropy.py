"""The most of Σ qᵢ aᵢ − z (KL(q ‖ p) − c) over distributions q, as a node.

It is a maximum whose multipliers are λ = w q, and whose rows are aᵢ + z (c − ℓᵢ) with
ℓᵢ = log(qᵢ/pᵢ). Linearising that logarithm, and not an exponential, adds z/λᵢ to each row's
compliance and takes z/w from the node's. So Newton's equations stay sound as z falls to zero.
"""

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.jacobian import Basis, Curvature, Image, Jacobian, Term
from tailbound.interior.kinks import Largest
from tailbound.interior.rows import Iterate, Rows


class SoftMaximum(Largest):
    def __init__(
        self,
        rows: Rows,
        chances: Array,
        radius: float,
        temperatures: Array,
        basis: Basis | None,
    ) -> None:
        """With a basis, z is a variable: its step is added to the temperatures."""
        super().__init__([rows], len(temperatures))
        self.radius, self.temperatures, self.basis = radius, temperatures, basis
        self._constant, self._affine = rows.constant, rows.affine
        self._chances, self._z = chances[:, None], temperatures

    def value(self, at: Iterate, image: Image) -> Array:
        rows, duals = self.arms[0], at.duals[self.span].reshape(self.arity, -1)
        total = duals.sum(axis=0)
        shares = np.where(total > 0, duals / total, self._chances)  # a start has no multipliers
        slopes = self.radius - np.log(shares.clip(1e-300) / self._chances)
        rows.constant = self._constant + (slopes * self.temperatures).ravel()
        if self.basis is not None:
            self._z = self.temperatures + image.of(self.basis)
            term = Term(self.basis, self.groups, slopes.ravel())
            rows.affine = Jacobian(rows.count, (*self._affine.terms, term))
        return super().value(at, image)

    def stiffness(self, at: Iterate, hessian: list[Curvature]) -> Array:
        return np.asarray(1 / (1 / super().stiffness(at, hessian) + self._z / self.multipliers))

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array:
        whole = super().condense(at, hessian)
        self._compliance = (whole - self._z / self.multipliers.sum(axis=0)).clip(0)
        return np.asarray(self._compliance)
