"""The power, logarithm and entropy costs of a number s ≥ 0: a coefficient's size, or a singular value.

Everything takes NumPy or JAX arrays alike. A shape φ has φ(0) = 0 and is strictly convex. Its
`root(a, c, t)` is the u ≥ 0 that minimises a φ(u) + c u²/2 − t u, for a, c ≥ 0; infinite if none does.
"""

from typing import Any, NamedTuple


def _log(value: Any) -> Any:
    """Return the logarithm, with a finite stand-in at zero that keeps infinities out of differences."""
    xp = value.__array_namespace__()
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), -1e4)


def _exp(value: Any) -> Any:
    xp = value.__array_namespace__()
    return xp.where(value > 300, xp.inf, xp.exp(xp.minimum(value, 300.0)))


class PowerShape(NamedTuple):
    """φ(u) = uᵖ for an exponent above 1, and −uᵖ for one between 0 and 1."""

    exponent: Any

    @property
    def sign(self) -> Any:
        return (self.exponent - 1) / abs(self.exponent - 1)

    def value(self, u: Any) -> Any:
        return self.sign * u**self.exponent

    def slope(self, u: Any) -> Any:
        return self.sign * self.exponent * _exp((self.exponent - 1) * _log(u))

    def curvature(self, u: Any) -> Any:
        return self.exponent * abs(self.exponent - 1) * _exp((self.exponent - 2) * _log(u))

    def root(self, a: Any, c: Any, t: Any) -> Any:
        xp = t.__array_namespace__()
        m, convex = self.exponent - 1 + 0 * t, self.exponent > 1
        a, c, size = _log(a * self.exponent + 0 * t), _log(c + 0 * t), _log(xp.abs(t))
        # Divided by its one term of opposite sign, the condition reads exp(f + g v) + exp(h + k v) = 1
        # in v = log u. The logarithm of that is convex, so Newton's method converges monotonically.
        f, g, h, k = (
            xp.where(convex, first, xp.where(t < 0, second, third))
            for first, second, third in (
                (c - size, c - a, size - c),
                (1 + 0 * m, 1 - m, 0 * m - 1),
                (a - size, size - a, a - c),
                (m, -m, m - 1),
            )
        )
        v = xp.where(g > 0, xp.minimum(-f / g, -h / k), xp.maximum(-f / g, -h / k))
        for _ in range(8):
            total = xp.logaddexp(f + g * v, h + k * v)
            v = v - total / (k + (g - k) * xp.exp(f + g * v - total))
        return xp.where(convex & (t <= 0), 0.0, _exp(v))


class LogarithmShape(NamedTuple):
    """φ(u) = −log(1 + u)."""

    def value(self, u: Any) -> Any:
        return -u.__array_namespace__().log1p(u)

    def slope(self, u: Any) -> Any:
        return -1 / (1 + u)

    def curvature(self, u: Any) -> Any:
        return (1 + u) ** -2.0

    def root(self, a: Any, c: Any, t: Any) -> Any:
        xp = t.__array_namespace__()
        # The positive root of c u² + (c − t) u − (a + t), in whichever form does not cancel.
        push, middle = xp.maximum(a + t, 0.0), c - t
        wide = xp.hypot(middle, 2 * xp.sqrt(c + 0 * t) * xp.sqrt(push)) + xp.abs(middle)
        top, bottom = xp.where(middle > 0, 2 * push, wide), xp.where(middle > 0, wide, 2 * c)
        return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1.0), xp.inf)


class EntropyShape(NamedTuple):
    """φ(u) = u log u."""

    def value(self, u: Any) -> Any:
        return u * _log(u)

    def slope(self, u: Any) -> Any:
        return _log(u) + 1

    def curvature(self, u: Any) -> Any:
        return _exp(-_log(u))

    def root(self, a: Any, c: Any, t: Any) -> Any:
        xp = t.__array_namespace__()
        a, c = a + 0 * t, c + 0 * t
        free, shift = xp.clip(t / xp.where(a > 0, a, 1.0) - 1, -1e30, 1e30), _log(c) - _log(a)
        # With y = log u + shift the condition is y + exp(y) = goal; Newton's method starts above the root.
        goal = xp.where(c > 0, free + shift, -1e4)
        y = xp.where(goal > 1, _log(goal), goal)
        for _ in range(6):
            y = y - (y + xp.exp(y) - goal) / (1 + xp.exp(y))
        u = _exp(xp.where(y < 0, free - xp.exp(y), y - shift))
        return xp.where(a > 0, u, xp.maximum(t, 0.0) / xp.where(c > 0, c, 1.0))


Shape = PowerShape | LogarithmShape | EntropyShape


class Curve(NamedTuple):
    """ω(s) = weight · φ(s/reference) + ridge · s²/2 up to the radius. It is a `ScalarPenalty`."""

    shape: Shape
    weight: Any
    reference: Any
    ridge: Any
    radius: Any

    def value(self, s: Any) -> Any:
        return self.weight * self.shape.value(s / self.reference) + self.ridge * s * s / 2

    def slope(self, s: Any) -> Any:
        return self.weight / self.reference * self.shape.slope(s / self.reference) + self.ridge * s

    def curvature(self, s: Any) -> Any:
        return self.weight / self.reference**2 * self.shape.curvature(s / self.reference) + self.ridge

    def _minimiser(self, weight: Any, ridge: Any, pull: Any) -> Any:
        u = self.shape.root(weight / self.reference, ridge * self.reference, pull)
        return pull.__array_namespace__().minimum(u * self.reference, self.radius)

    def response(self, pull: Any) -> Any:
        return self._minimiser(self.weight, self.ridge, pull)

    def gain(self, pull: Any) -> Any:
        xp, s = pull.__array_namespace__(), self.response(pull)
        finite = xp.where(xp.isinf(s), 0.0, s)
        return xp.where(xp.isinf(s), xp.inf, pull * finite - self.value(finite))

    def prox(self, v: Any, step: Any) -> Any:
        return self._minimiser(step * self.weight, 1 + step * self.ridge, v)
