"""Which indicator to branch on."""

import math

import numpy as np

from fo_relax.arrays import Array


class PseudoCosts:
    """The bound's average gain, per unit of z moved, from forcing each indicator off and on."""

    def __init__(self, size: int) -> None:
        self.gains, self.moves = np.zeros((2, size)), np.zeros((2, size))

    def learn(self, origin: tuple[int, int, float, float] | None, value: float) -> None:
        if origin is not None and math.isfinite(gain := value - origin[2]):
            indicator, side, _, z = origin
            self.gains[side, indicator] += max(gain, 0.0)
            self.moves[side, indicator] += abs(side - z)

    def choose(self, z: Array, free: Array) -> Array:
        """Return for each row the free indicator with the best product of expected gains."""
        mean = (self.gains.sum(axis=1, keepdims=True) + 1e-300) / (
            self.moves.sum(axis=1, keepdims=True) + 1e-9
        )
        # An indicator that has hardly been tried is taken to be like the others.
        off, on = (self.gains / mean + 0.1) / (self.moves + 0.1)
        return np.where(free, (off * z) * (on * (1 - z)) + 1e-9 * z, -1.0).argmax(axis=1)
