"""Incumbents for the spectral form: keep the largest singular values, then polish the factors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fo_relax.arrays import Array
from fo_relax.forms.spectral import SpectralForm
from fo_relax.rounding.completion import Polisher, suits
from fo_relax.rounding.factorised import column_signs, polish
from fo_relax.runtime.run import Run


def candidates(run: Run) -> Iterator[Any]:
    """Yield the greedy rounding and its polish at each promising rank, and then polished random ones."""
    problem, form, relaxed = run.problem, run.problem.form, run.relaxed
    if "values" not in relaxed:
        yield problem.point(*(np.zeros((size, 0)) for size in form.shape))
        return
    thorough = run.settings.rounding == "thorough"
    roots = np.sqrt(relaxed["values"])
    left, right = relaxed["left"] * roots, relaxed["right"] * roots
    generator = np.random.default_rng(run.settings.seed)

    steps = 1000 if thorough else 300
    on_device = Polisher(run) if suits(run) else None

    def refine(first: Array, second: Array) -> Iterator[Any]:
        yield problem.point(first, second)
        if first.shape[1]:
            start = _revived(form, first, second, generator)
            if on_device is None:
                yield problem.point(*polish(form, *start, relaxed, steps, lambda: run.stop))
            else:
                yield problem.point(*on_device.polish(*start, steps))

    limit = min(int(form.envelope.rank), len(roots))
    rank = limit if form.envelope.price == 0 else min(limit, round(relaxed["shares"].sum()))
    yield from refine(left[:, :rank], right[:, :rank])
    best = rank
    if form.envelope.price > 0:
        for direction in (1, -1):
            trial = rank + direction
            while 0 <= trial <= limit:
                before = run.objective
                yield from refine(left[:, :trial], right[:, :trial])
                if run.objective is not None and run.objective == before:
                    break
                best, trial = trial, trial + direction
    if run.objective is None:
        best = limit
    small = sum(form.shape) <= 200
    for attempt in range((8 if small else 2) if thorough else 3 * small):
        if best == 0 or (not thorough and run.objective is not None and attempt):
            break
        mixing = np.linalg.qr(generator.standard_normal((len(roots), best)))[0]
        first, second = left @ mixing, right @ mixing
        yield from refine(first, first * column_signs(first, second) if form.symmetric else second)


def _revived(
    form: SpectralForm, left: Array, right: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Nudge the factors: a zero column, like an exact symmetry, is a saddle that descent never leaves."""
    size = 1e-4 * np.sqrt(form.unit / len(left))
    nudge = size * generator.standard_normal(left.shape)
    if form.symmetric:
        return left + nudge, right + nudge * column_signs(left, right)
    return left + nudge, right + size * generator.standard_normal(right.shape)
