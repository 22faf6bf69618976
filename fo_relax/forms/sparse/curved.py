"""The sparse form with a power, logarithm or entropy cost on each variable that is on."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.curves import Curve, Shape
from fo_relax.forms.sparse.form import SparseForm


class CurvedPenalty(NamedTuple):
    """A `Penalty` that also costs weight · φ(|x|/reference). `lower` is −upper or zero.

    In units of their references all variables must have the same ridge, and so the same cost.
    """

    ridge: Any
    lower: Any
    upper: Any
    price: Any
    reference: Any
    weight: Any  # One number.
    shape: Shape

    @property
    def curve(self) -> Curve:
        return Curve(self.shape, self.weight, self.reference, self.ridge, self.upper)

    def folded(self, values: Any) -> tuple[Any, Any]:
        """Return values as the curve sees them, and the signs that undo this."""
        xp = values.__array_namespace__()
        signs = xp.where((values < 0) & (self.lower < 0), -1.0, 1.0).astype(values.dtype)
        return signs * values, signs

    def response(self, pull: Any) -> Any:
        pull, signs = self.folded(pull)
        return signs * self.curve.response(pull)

    def terms(self, pull: Any) -> Any:
        return self.price - self.curve.gain(self.folded(pull)[0])

    def perspective(self, x: Any, z: Any) -> Any:
        xp = x.__array_namespace__()
        share = xp.where(z > 0, z, 1.0)
        return xp.sum(self.price * z + share * self.curve.value(xp.abs(x) / share), axis=-1)

    def bend(self, x: Any) -> Any:
        """Return each variable's cost beyond its price and its ridge."""
        return self.curve._replace(ridge=0.0).value(abs(x))

    def _each(self, parts: Any) -> "CurvedPenalty":
        return self._replace(**dict(zip(self._fields, parts, strict=False)))

    def take(self, columns: Any) -> "CurvedPenalty":
        return self._each(part[columns] for part in self[:5])

    def padded(self, extra: int) -> "CurvedPenalty":
        return self._each(np.pad(part, (0, extra), mode="edge") for part in self[:5])


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedForm(SparseForm):
    """Its `penalty` is a `CurvedPenalty`."""

    kind: ClassVar[str] = "curved"

    penalty: Any

    def units(self) -> Array:
        # A column of zeros has no curvature but the curve's.
        units, penalty = super().units(), self.penalty
        return np.where(np.isfinite(units), units, penalty.reference * math.sqrt(self.scale / penalty.weight))

    def normalised(self, units: Array) -> SparseForm:
        plain, old = super().normalised(units), self.penalty
        new = CurvedPenalty(*plain.penalty[:4], old.reference / units, old.weight / self.scale, old.shape)  # type: ignore[call-arg]
        return replace(plain, penalty=new)  # type: ignore[arg-type]


def curved(form: SparseForm, curve: Curve, signed: bool) -> CurvedForm:
    """Add a curve to a form whose ridge is uniform and whose budget has no groups."""
    ridge, lower, upper, price = form.penalty
    lower, reference = lower if signed else np.zeros(form.size), np.full(form.size, curve.reference)
    penalty = CurvedPenalty(ridge, lower, upper, price, reference, np.float64(curve.weight), curve.shape)
    parts: dict[str, Any] = {item.name: getattr(form, item.name) for item in fields(form)}
    parts["penalty"] = penalty
    return CurvedForm(**parts)
