"""Losses of the rows of a linear map, with their conjugates and proximal maps.

They take NumPy or JAX arrays alike, so that the device iterates on the formulas that the host certifies.
"""

from typing import Any, NamedTuple


class Distance(NamedTuple):
    """L(u) = Σ weight · dist(u, [lower, upper]): the hinge loss, or constraints if the weight is infinite."""

    lower: Any
    upper: Any
    weight: Any

    def excess(self, u: Any) -> Any:
        xp = u.__array_namespace__()
        return xp.abs(u - xp.clip(u, self.lower, self.upper))

    def value(self, u: Any, y: Any) -> Any:
        """Return L(u). A broken constraint is priced above its multiplier y rather than at infinity."""
        xp = u.__array_namespace__()
        return xp.sum(xp.where(xp.isinf(self.weight), 2 * xp.abs(y), self.weight) * self.excess(u), axis=-1)

    def project(self, y: Any) -> Any:
        """Return the nearest point at which the conjugate is finite."""
        xp = y.__array_namespace__()
        least = xp.where(xp.isinf(self.lower), 0.0, -self.weight)
        return xp.clip(y, least, xp.where(xp.isinf(self.upper), 0.0, self.weight))

    def conjugate(self, y: Any) -> Any:
        """Return L*(y) = Σ max(y · lower, y · upper), for a projected y."""
        xp = y.__array_namespace__()
        return xp.sum(y * xp.where(y > 0, self.upper, xp.where(y < 0, self.lower, 0.0)), axis=-1)

    def conjugate_slope(self, y: Any, u: Any) -> Any:
        """Return the subgradient of L* at y that is nearest to u."""
        xp = y.__array_namespace__()
        inside = xp.where(y > 0, self.upper, xp.where(y < 0, self.lower, xp.clip(u, self.lower, self.upper)))
        return xp.where((xp.abs(y) >= self.weight) & ((u - inside) * y > 0), u, inside)

    def multiplier(self, u: Any, penalty: Any, guess: Any) -> Any:
        """Return y = penalty · (u − v), where v minimises L(v) + penalty · ‖v − u‖²/2."""
        xp = u.__array_namespace__()
        return xp.clip(penalty * (u - xp.clip(u, self.lower, self.upper)), -self.weight, self.weight)

    def smooth_slope(self, u: Any, anchor: Any, penalty: Any) -> Any:
        """Return the gradient of L's augmented Lagrangian around the multipliers `anchor`."""
        return self.multiplier(u + anchor / penalty, penalty, anchor)

    def curvature(self, u: Any, y: Any) -> Any:
        """Return a second derivative for local models; infinite on a constraint that binds."""
        xp = u.__array_namespace__()
        near = xp.where(xp.abs(u - self.lower) < 0.5, self.weight, 0.0)
        return xp.where(
            xp.isinf(self.weight), xp.where((y != 0) | (self.lower == self.upper), xp.inf, 0), near
        )

    def rescaled(self, factor: float) -> "Distance":
        return self._replace(weight=self.weight * factor)


class Logistic(NamedTuple):
    """L(u) = Σ weight · log(1 + exp(−u)). Its multipliers lie in [−weight, 0]."""

    weight: Any

    def value(self, u: Any, y: Any) -> Any:
        xp = u.__array_namespace__()
        return xp.sum(self.weight * xp.logaddexp(0.0, -u), axis=-1)

    def project(self, y: Any) -> Any:
        return y.__array_namespace__().clip(y, -self.weight, 0.0)

    def conjugate(self, y: Any) -> Any:
        """Return L*(y) = Σ weight · (a log a + (1 − a) log(1 − a)), with a = −y/weight."""
        xp = y.__array_namespace__()
        share = -y / self.weight
        entropy = sum(a * xp.log(xp.where(a > 0, a, 1.0)) for a in (share, 1 - share))
        return xp.sum(self.weight * entropy, axis=-1)

    def conjugate_slope(self, y: Any, u: Any) -> Any:
        xp = y.__array_namespace__()
        share = xp.clip(-y / self.weight, 1e-6, 1 - 1e-6)
        return xp.log((1 - share) / share)

    def multiplier(self, u: Any, penalty: Any, guess: Any) -> Any:
        """Solve y = L'(u − y/penalty) by Newton's method from `guess`."""
        xp = u.__array_namespace__()
        v = xp.clip(u - guess / penalty, u, u + self.weight / penalty)
        for _ in range(3):
            slope = self.smooth_slope(v, guess, penalty)
            move = (slope + penalty * (v - u)) / (self.curvature(v, slope) + penalty)
            # The curvature changes by at most a factor e per unit of v, so short steps are safe.
            v = v - move / xp.maximum(1.0, xp.abs(move) * self.weight / (self.weight + 8 * penalty))
        return self.project(penalty * (u - v))

    def smooth_slope(self, u: Any, anchor: Any, penalty: Any) -> Any:
        xp = u.__array_namespace__()
        return -self.weight * xp.exp(-xp.logaddexp(0.0, u))

    def curvature(self, u: Any, y: Any) -> Any:
        return -y * (1 + y / self.weight)

    def rescaled(self, factor: float) -> "Logistic":
        return Logistic(self.weight * factor)


Loss = Distance | Logistic


def feasible_multipliers(loss: Loss, y: Any, free: Any) -> Any:
    """Project y for the conjugate, and shrink one side so that free · y = 0, as an intercept needs."""
    y = loss.project(y)
    if free is None:
        return y
    xp, flow = y.__array_namespace__(), y * free
    up, down = (xp.sum(xp.maximum(side, 0.0), axis=-1, keepdims=True) for side in (flow, -flow))
    side = xp.where(flow > 0, up, down)
    return y * (xp.minimum(up, down) / xp.where(side > 0, side, 1.0))
