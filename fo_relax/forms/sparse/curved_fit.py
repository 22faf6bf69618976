"""The subproblem of a sparse form with a curved penalty, by damped Newton steps."""

from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.losses import Distance
from fo_relax.forms.quadratic import minimise
from fo_relax.forms.sparse.form import NO_ROWS, SparseForm


def minimise_curved(
    hessian: Array, linear: Array, lower: Array, upper: Array, rows: Array, form: SparseForm, z: Array
) -> tuple[Array, Array]:
    """Minimise x'Hx/2 + linear · x + loss(rows x) + the penalty's curve; return x and the rows' multipliers.

    The form is normalised, its rows are a loss, and H holds its ridge. An intercept comes last in x.
    """
    penalty: Any = form.penalty
    loss, count, extra = form.loss, len(z), (0, len(linear) - len(z))
    # A variable that is a fraction z on costs z times the curve at x/z.
    curve = penalty.curve._replace(
        weight=penalty.weight * z, reference=penalty.reference * z, ridge=0.0, radius=upper[:count]
    )

    def cost(x: Array) -> float:
        smooth = x @ hessian @ x / 2 + linear @ x + curve.value(np.abs(x[:count])).sum()
        return float(smooth + loss.value(rows @ x, np.zeros(len(rows))))

    def newton(x: Array, slope: Array, curvature: Array) -> tuple[Array, Array, Array]:
        """Return the step for a quadratic model of the curve, and the multipliers and the pull after it."""
        image, gradient, model = rows @ x, hessian @ x + linear, hessian
        if isinstance(loss, Distance):
            kinked = rows, Distance(loss.lower - image, loss.upper - image, loss.weight)
        else:
            y, kinked = loss.smooth_slope(image, None, None), (rows[:0], NO_ROWS)
            gradient, model = gradient + y @ rows, model + (rows.T * loss.curvature(image, y)) @ rows
        whole = model + np.diag(np.pad(curvature, extra) + 1e-13)
        units = 1 / np.sqrt(np.maximum(whole.diagonal(), 1.0))
        move, multipliers = minimise(
            whole * np.outer(units, units),
            (gradient + np.pad(slope, extra)) * units,
            (lower - x) / units,
            (upper - x) / units,
            kinked[0] * units,
            kinked[1],
        )
        move = np.zeros(len(x)) if move is None else move * units
        pull = -(gradient + model @ move + multipliers @ kinked[0])[:count]
        return move, multipliers if isinstance(loss, Distance) else y, pull

    def step_length(x: Array, move: Array, value: float) -> float:
        """Halve for as long as that helps: on |x|^1.5 a whole step only changes the sign."""
        best = 0.0
        for length in 0.5 ** np.arange(20):
            if (trial := cost(x + length * move)) < value:
                best, value = length, trial
            elif best:
                break
        return best

    x = np.zeros(len(linear))
    move, y, pull = newton(x, np.zeros(count), np.ones(count))
    aim, value = move[:count] + pull, cost(x)
    for _ in range(60):
        # Slope and curvature can be infinite at zero, so a step would never leave it. The model is
        # therefore taken where the last pull would move x to; if that fails, at x itself.
        size, signs = penalty.folded(aim)
        for centre in (curve.prox(size, 1.0), np.abs(x[:count])):
            centre = np.maximum(centre, 1e-14)
            curvature = np.minimum(curve.curvature(centre), 1e10)
            slope = signs * curve.slope(centre) + curvature * (x[:count] - signs * centre)
            move, y, pull = newton(x, slope, curvature)
            if length := step_length(x, move, value):
                break
            signs = np.where(x[:count] == 0, signs, np.sign(x[:count]))
        x, before = np.clip(x + length * move, lower, upper), value
        aim, value = x[:count] + pull, cost(x)
        if before - value <= 1e-15 * max(abs(value), 1e-3):
            break
    return x, y if isinstance(loss, Distance) else loss.smooth_slope(rows @ x, None, None)
