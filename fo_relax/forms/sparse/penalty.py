"""The cost of one variable that is either zero or switched on, for NumPy or JAX arrays."""

from typing import Any, NamedTuple

import numpy as np


class Penalty(NamedTuple):
    """A variable that is on lies in [lower, upper] and costs price + ridge · x²/2."""

    ridge: Any
    lower: Any
    upper: Any
    price: Any

    def response(self, pull: Any) -> Any:
        """Return the x in [lower, upper] that maximises pull · x − ridge · x²/2."""
        xp = pull.__array_namespace__()
        curved = self.ridge > 0
        extreme = xp.where(pull > 0, self.upper, xp.where(pull < 0, self.lower, 0.0))
        best = xp.where(curved, pull / xp.where(curved, self.ridge, 1.0), extreme)
        return xp.minimum(xp.maximum(best, self.lower), self.upper)

    def terms(self, pull: Any) -> Any:
        """Return each indicator's coefficient in the cut: price − max of (pull · x − ridge · x²/2)."""
        x = self.response(pull)
        return self.price - x * (pull - self.ridge * x / 2)

    def perspective(self, x: Any, z: Any) -> Any:
        """Return Σ price · z + ridge · x²/(2z), with 0/0 = 0."""
        xp = x.__array_namespace__()
        return xp.sum(self.price * z + self.ridge * x * x / (2 * xp.where(z > 0, z, 1.0)), axis=-1)

    def bend(self, x: Any) -> Any:
        """Return each variable's cost beyond its price and its ridge, which only a `CurvedPenalty` has."""
        return 0.0

    def padded(self, extra: int) -> "Penalty":
        """Append variables that are harmless while they stay off."""
        return Penalty(*(np.r_[part, [fill] * extra] for part, fill in zip(self, (1, 0, 1, 0), strict=True)))

    def take(self, columns: Any) -> "Penalty":
        return Penalty(*(part[columns] for part in self))
