"""The cost of one singular value, and the convex envelope of its sum under a limit and a price on rank.

Everything takes NumPy or JAX arrays alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol


class ScalarPenalty(Protocol):
    """A convex cost ω(s) of a singular value s ≥ 0, with ω(0) = 0. It must be a NamedTuple of numbers.

    One whose gain is not zero at a pull of zero suits semidefinite matrices only.
    """

    @property
    def radius(self) -> Any:
        """The largest s that is allowed; it may be infinite."""

    def value(self, s: Any) -> Any:
        """Return ω(s), without regard to the radius."""

    def slope(self, s: Any) -> Any:
        """Return ω'(s), without regard to the radius."""

    def response(self, pull: Any) -> Any:
        """Return the s that maximises pull · s − ω(s); infinite if there is none."""

    def gain(self, pull: Any) -> Any:
        """Return the conjugate: the maximum of pull · s − ω(s) over 0 ≤ s ≤ radius."""

    def prox(self, v: Any, step: Any) -> Any:
        """Return the s in [0, radius] that minimises ω(s) + (s − v)²/(2 step), for a step ≥ 0."""


class Ridge(NamedTuple):
    """ω(s) = ridge · s²/2 up to the radius: the Frobenius regulariser, the spectral one, both or neither."""

    ridge: Any
    radius: Any

    def value(self, s: Any) -> Any:
        return self.ridge * s * s / 2

    def slope(self, s: Any) -> Any:
        return self.ridge * s

    def response(self, pull: Any) -> Any:
        xp = pull.__array_namespace__()
        free = xp.where(self.ridge > 0, pull / xp.where(self.ridge > 0, self.ridge, 1.0), xp.inf)
        return xp.where(pull > 0, xp.minimum(free, self.radius), 0.0)

    def gain(self, pull: Any) -> Any:
        xp, s = pull.__array_namespace__(), self.response(pull)
        return s * (pull - self.ridge * xp.where(xp.isinf(s), 0.0, s) / 2)

    def prox(self, v: Any, step: Any) -> Any:
        return v.__array_namespace__().clip(v / (1 + step * self.ridge), 0.0, self.radius)


def _repeat(first: int, last: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    for index in range(first, last):
        carry = body(index, carry)
    return carry


class Envelope(NamedTuple):
    """R(s) = min Σ zᵢ ω(sᵢ/zᵢ) + price · zᵢ over 0 ≤ z ≤ 1 with Σz ≤ rank.

    On a matrix's singular values this is the matrix perspective, with z the eigenvalues of the
    relaxed projection.
    """

    penalty: ScalarPenalty
    rank: Any
    price: Any

    def prox(self, values: Any, step: Any, loop: Callable[..., Any] = _repeat) -> tuple[Any, Any]:
        """Return the s that minimises R(s) + ‖s − values‖²/(2 step), and its z. A zero step finds z alone.

        Values are shrunk by step · w until they reach the knee, the response to w, where z is 1.
        The threshold w is the least that gains more than the price and keeps Σz within the rank.
        Jitted callers pass `jax.lax.fori_loop` as the loop.
        """
        xp = values.__array_namespace__()

        def shares(threshold: Any) -> tuple[Any, Any]:
            shrunk, knee = xp.maximum(values - step * threshold, 0.0), self.penalty.response(threshold)
            return shrunk, xp.where(shrunk > knee, 1.0, shrunk / xp.where(knee > 0, knee, 1.0))

        def halving(position: Callable[[Any], Any]) -> Callable[[int, Any], Any]:
            def halve(_: int, ends: Any) -> Any:
                middle = (ends[0] + ends[1]) / 2
                threshold = position(middle)
                fits = (self.penalty.gain(threshold) > self.price) & (shares(threshold)[1].sum() <= self.rank)
                return xp.where(fits, ends[0], middle), xp.where(fits, middle, ends[1])

            return halve

        def magnitude(exponent: Any) -> Any:
            return (
                xp.where(exponent > 0, 1e-35, -1e-35)
                * xp.exp(xp.abs(exponent) / 2)
                * xp.exp(xp.abs(exponent) / 2)
            )

        # The data's units are unknown here, so the sign and exponent are found first and the digits after.
        reach = xp.asarray(150.0, dtype=values.dtype)
        low, high = loop(0, 9, halving(magnitude), (-reach, reach))
        digits = xp.finfo(values.dtype).nmant
        _, threshold = loop(0, digits, halving(lambda w: w), (magnitude(low), magnitude(high)))
        shrunk, z = shares(threshold)
        return xp.where(z < 1, shrunk, self.penalty.prox(values, step)), z

    def value(self, s: Any, z: Any) -> Any:
        """Return Σ z ω(s/z) + price · z."""
        xp = s.__array_namespace__()
        used = z > 0
        perspective = z * self.penalty.value(s / xp.where(used, z, 1.0))
        return xp.sum(xp.where(used, perspective + self.price * z, self.penalty.value(s)))

    def conjugate(self, pulls: Any) -> Any:
        """Return R*(pulls): the `rank` largest gains beyond the price. The last axis must be descending."""
        xp = pulls.__array_namespace__()
        counted = xp.arange(pulls.shape[-1]) < self.rank
        return xp.sum(xp.where(counted, xp.maximum(self.penalty.gain(pulls) - self.price, 0.0), 0.0), axis=-1)


def water_level(values: Any, rank: Any) -> Any:
    """Return the least κ with Σ min(1, value/κ) ≤ rank; at least the last value that the rank reaches.

    The values are descending and not negative. With no rank at all, κ is infinite.
    """
    xp = values.__array_namespace__()
    places = xp.arange(values.shape[-1])
    # A product, because a running sum takes XLA far longer to compile.
    tails = values @ xp.astype(places[:, None] >= places, values.dtype)
    room = xp.astype(rank - places, values.dtype)
    level = xp.min(xp.where(room > 0, tails / xp.maximum(room, 1.0), xp.inf), axis=-1)
    return xp.where(rank > values.shape[-1], 0.0, level)


def ridge_knee(envelope: Envelope, values: Any) -> Any:
    """Return the κ at which z = min(1, value/κ) is best, in closed form, for a ridge with no radius."""
    xp, ridge = values.__array_namespace__(), envelope.penalty.ridge  # type: ignore[attr-defined]
    priced = xp.sqrt(2 * envelope.price / xp.where(ridge > 0, ridge, xp.inf))
    knee = xp.maximum(water_level(values, envelope.rank), xp.astype(priced, values.dtype))
    return xp.maximum(knee, xp.finfo(values.dtype).tiny ** 0.5)
