"""Mean-variance portfolios with few holdings."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.forms.budget import Budget
from fo_relax.forms.diagonal import safe_diagonal, split_factor
from fo_relax.forms.losses import Distance
from fo_relax.forms.penalty import Penalty
from fo_relax.forms.sparse import SparseForm
from fo_relax.problems import checks, mandate
from fo_relax.problems.base import FEASIBILITY, Option
from fo_relax.problems.covariance import FactorModel, semidefinite, variance
from fo_relax.problems.sparse import SparseProblem, point
from fo_relax.problems.table import Table


@dataclass(eq=False, repr=False)
class SparsePortfolio(SparseProblem):
    """A fully invested portfolio with few holdings.

        min  risk_weight · (x − benchmark)'Σ(x − benchmark)/2 − return_weight · mean'x + ‖x‖²/(2 gamma)

    subject to Σx = 1, at most k non-zeros, each x zero or within [min_weight, max_weight],
    mean'x ≥ min_return, and lower ≤ A x ≤ upper for `constraints=(A, lower, upper)`.
    `groups` names each asset's group, and `max_per_group` (a number, or a mapping from names) limits
    the holdings in each. A negative min_weight allows short positions.
    """

    family: ClassVar[str] = "portfolio"

    mean: Any
    covariance: Any
    _: KW_ONLY
    k: Annotated[int | None, Option("most assets held")] = None
    gamma: Annotated[float | None, Option("adds the ridge |x|^2 / (2 gamma)")] = None
    risk_weight: Annotated[float, Option("weight of half the variance")] = 1.0
    return_weight: Annotated[float, Option("weight of the mean return")] = 1.0
    min_return: Annotated[float | None, Option("least mean return")] = None
    min_weight: Annotated[Any, Option("least weight of an asset that is held", float)] = 0.0
    max_weight: Annotated[Any, Option("largest weight of an asset", float)] = 1.0
    constraints: Any = None
    groups: Any = None
    max_per_group: Annotated[Any, Option("most assets held in one group", int)] = None
    benchmark: Any = None
    extract_diagonal: Annotated[bool, Option("move part of a dense covariance into the ridge")] = True

    def __post_init__(self) -> None:
        self.mean = checks.array("mean", self.mean, 1)
        size = len(self.mean)
        if not isinstance(self.covariance, FactorModel):
            self.covariance = semidefinite("covariance", self.covariance)
        if self.covariance.shape[0] != size:
            raise InputError(f"mean has {size} assets, but covariance has {self.covariance.shape[0]}")
        self.k = None if self.k is None else checks.count("k", self.k)
        self.gamma = None if self.gamma is None else checks.positive("gamma", self.gamma)
        self.risk_weight = checks.number("risk_weight", self.risk_weight, least=0)
        self.return_weight = checks.number("return_weight", self.return_weight, least=0)
        self.min_return = None if self.min_return is None else checks.number("min_return", self.min_return)
        self.min_weight = checks.per_item("min_weight", self.min_weight, size)
        self.max_weight = checks.per_item("max_weight", self.max_weight, size, infinite=True)
        self.constraints = mandate.linear_rows(self.constraints, size)
        self.groups, self.max_per_group = mandate.group_limits(self.groups, self.max_per_group, size)
        if self.benchmark is not None:
            self.benchmark = checks.per_item("benchmark", self.benchmark, size)
        mandate.check_reachable(self.mean, self.min_weight, self.max_weight, self._budget, self.min_return)

    @classmethod
    def from_table(cls, table: Table, **options: Any) -> Self:
        """Estimate mean and covariance from returns: one period a row, one asset a column."""
        returns = checks.array("the table of returns", table.values, 2)
        if len(returns) < 2:
            raise InputError("a covariance needs returns for at least two periods")
        return cls(returns.mean(axis=0), np.atleast_2d(np.cov(returns, rowvar=False)), **options)

    @cached_property
    def _budget(self) -> Budget:
        return mandate.budget(self.k, self.groups, self.max_per_group, len(self.mean))

    @cached_property
    def _rows(self) -> tuple[list[str], Array, Array, Array]:
        """Every linear constraint, as names, matrix, lower and upper sides."""
        found: list[Any] = [("the budget", np.ones(len(self.mean)), 1.0, 1.0)]
        if self.min_return is not None:
            found.append(("min_return", self.mean, self.min_return, np.inf))
        for index, row in enumerate(zip(*(self.constraints or ()), strict=True)):
            found.append((f"constraint {index}", *row))
        names, matrix, lower, upper = zip(*found, strict=True)
        return list(names), np.array(matrix), np.array(lower), np.array(upper)

    @cached_property
    def scale(self) -> float:
        held = min(self._budget.limit, 100)
        risk = self.risk_weight * self.covariance.diagonal().mean()
        ridge = 0.0 if self.gamma is None else 1 / self.gamma
        return float((risk + ridge) / (2 * held) + self.return_weight * np.abs(self.mean).mean()) or 1.0

    def objective(self, x: Any) -> float:
        x = point(x, len(self.mean))
        risk = variance(self.covariance, x if self.benchmark is None else x - self.benchmark)
        ridge = 0.0 if self.gamma is None else x @ x / self.gamma
        return float((self.risk_weight * risk + ridge) / 2 - self.return_weight * self.mean @ x)

    def violations(self, x: Any) -> list[str]:
        x = point(x, len(self.mean))
        held, found = np.flatnonzero(x), []
        if not self._budget.allows(held):
            found.append(f"{len(held)} holdings break the limit on their number, overall or in a group")
        outside = (x < self.min_weight - FEASIBILITY) | (x > self.max_weight + FEASIBILITY)
        if outside[held].any():
            found.append(f"the weight of asset {checks.names(held[outside[held]])} is outside its limits")
        for name, row, lower, upper in zip(*self._rows, strict=True):
            value, slack = row @ x, FEASIBILITY * np.abs(row).max()
            if not lower - slack <= value <= upper + slack:
                found.append(f"{name} is broken: {value:.10g} is outside [{lower:.10g}, {upper:.10g}]")
        return found

    def details(self, x: Any) -> dict[str, Any]:
        return {"expected_return": float(self.mean @ x), "variance": variance(self.covariance, x)}

    def _build(self, factor: Array | None) -> SparseForm:
        size, basis = len(self.mean), {}
        if isinstance(self.covariance, FactorModel):
            factor, diagonal = self.covariance.loadings.T, self.covariance.specific_variance
        else:
            factor = split_factor(self.covariance, self.extract_diagonal) if factor is None else factor
            diagonal, basis = safe_diagonal(self.covariance, factor), {"factor": factor}
        if self.risk_weight != 1:
            factor, diagonal = factor * np.sqrt(self.risk_weight), diagonal * self.risk_weight
        benchmark = np.zeros(size) if self.benchmark is None else self.benchmark
        lower, upper = mandate.implied_limits(self.min_weight, self.max_weight)
        ridge = diagonal + (0.0 if self.gamma is None else 1 / self.gamma)
        # Rounding can leave a ridge just below zero. A concave term is bounded by its secant.
        concave, least, most = np.minimum(ridge, 0.0), np.minimum(lower, 0.0), np.maximum(upper, 0.0)
        linear = concave * (least + most) / 2 - self.return_weight * self.mean - diagonal * benchmark
        rows, loss = self._normalised_rows()
        # ‖x‖₁ is at most 1 plus twice the short positions, which bounds every term of the objective.
        gross = 1 - 2 * least.sum() + np.abs(benchmark).sum()
        steepest = self.risk_weight * self.covariance.diagonal().max() + 1 / (self.gamma or np.inf)
        return SparseForm(
            factor=factor,
            target=np.zeros(len(factor)) if self.benchmark is None else factor @ benchmark,
            linear=linear,
            rows=rows,
            loss=loss,
            penalty=Penalty(ridge - concave, lower, upper, np.zeros(size)),
            budget=self._budget,
            constant=float(diagonal @ benchmark**2 - concave @ (least * most)) / 2,
            scale=self.scale,
            ceiling=steepest * gross**2 + self.return_weight * np.abs(self.mean).max() * gross + self.scale,
            basis=basis,
        )

    def _normalised_rows(self) -> tuple[Array, Distance]:
        """Make the other rows orthogonal to the budget, by subtracting multiples of it, and of size 1."""
        _, matrix, lower, upper = self._rows
        shift = np.r_[0.0, matrix[1:].mean(axis=1)]
        centred = matrix - shift[:, None]
        # A row that is nearly a multiple of the budget must not have its rounding error magnified.
        sizes = np.maximum(np.abs(centred).max(axis=1), 1e-3 * np.abs(matrix).max(axis=1))
        sizes[sizes == 0] = 1.0
        loss = Distance((lower - shift) / sizes, (upper - shift) / sizes, np.full(len(matrix), np.inf))
        return centred / sizes[:, None], loss
