"""Regression and classification with few features."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from fo_relax.arrays import Array
from fo_relax.errors import InputError
from fo_relax.forms.budget import Budget
from fo_relax.forms.diagonal import safe_diagonal, split_factor
from fo_relax.forms.losses import Distance, Logistic
from fo_relax.forms.penalty import Penalty
from fo_relax.forms.sparse import SparseForm
from fo_relax.problems import checks
from fo_relax.problems.base import FEASIBILITY, Option
from fo_relax.problems.sparse import SparseProblem, point
from fo_relax.problems.table import Table


@dataclass(eq=False, repr=False)
class SparseRegression(SparseProblem):
    """A linear model with few non-zero coefficients, on the data as given.

        min  Σ loss(yᵢ, Xᵢw + b) + ‖w‖²/(2 gamma) + penalty · ‖w‖₀,   ‖w‖₀ ≤ k,   |w| ≤ big_m

    The loss is "squared", (y − u)²/2; "hinge", max(0, 1 − yu); or "logistic", log(1 + exp(−yu)).
    For the last two, the larger of y's two values counts as +1 and the smaller as −1.
    The intercept b is zero unless asked for, and is then neither penalised nor counted.
    """

    family: ClassVar[str] = "regression"

    X: Any
    y: Any
    _: KW_ONLY
    k: Annotated[int | None, Option("most non-zero coefficients")] = None
    penalty: Annotated[float, Option("price of each non-zero coefficient")] = 0.0
    gamma: Annotated[float | None, Option("adds the ridge |w|^2 / (2 gamma)")] = None
    big_m: Annotated[Any, Option("largest size of a coefficient", float)] = None
    loss: Annotated[str, Option("squared, hinge or logistic")] = "squared"
    intercept: Annotated[bool, Option("fit an unpenalised intercept")] = False

    def __post_init__(self) -> None:
        self.X = checks.array("X", self.X, 2, by_column=True)
        self.y = checks.array("y", self.y, 1)
        if len(self.y) != len(self.X):
            raise InputError(f"X has {len(self.X)} rows, but y has {len(self.y)} values")
        self.k = None if self.k is None else checks.count("k", self.k, least=0)
        self.penalty = checks.number("penalty", self.penalty, least=0)
        self.gamma = None if self.gamma is None else checks.positive("gamma", self.gamma)
        if self.big_m is not None:
            self.big_m = checks.per_item("big_m", self.big_m, self.X.shape[1])
            checks.positive("big_m", self.big_m.min())
        self.loss = checks.choice("loss", self.loss, ("squared", "hinge", "logistic"))
        self.intercept = bool(self.intercept)
        if self.loss != "squared":
            classes = np.unique(self.y)
            if len(classes) > 2 or (len(classes) == 1 and (self.intercept or abs(classes[0]) != 1)):
                raise InputError(f"the {self.loss} loss needs two classes, but y has {len(classes)} values")
            if len(classes) == 2:
                self.y = checks.array("y", np.where(self.y == classes[1], 1.0, -1.0), 1)
        if self.gamma is None and self.big_m is None:
            self.form  # noqa: B018  Building it refuses a design that has no curvature of its own.

    @classmethod
    def from_table(
        cls,
        table: Table,
        *,
        target: Annotated[str | None, Option("the response's column; by default y, or the last")] = None,
        standardize: Annotated[bool, Option("centre and scale the features, and centre a response")] = False,
        **options: Any,
    ) -> Self:
        """Take one column as the response and the others as features."""
        values = checks.array("the table", table.values, 2)
        names = list(table.columns or map(str, range(values.shape[1])))
        target = target or ("y" if "y" in names else names[-1])
        if target not in names:
            raise InputError(f"there is no column {target!r}; the table has {checks.names(names)}")
        features, response = np.delete(values, names.index(target), axis=1), values[:, names.index(target)]
        if standardize:
            constant = np.ptp(features, axis=0) == 0
            features = (features - features.mean(axis=0)) / np.where(constant, np.inf, features.std(axis=0))
            if options.get("loss", "squared") == "squared":
                response = response - response.mean()
        return cls(features, response, **options)

    @cached_property
    def scale(self) -> float:
        if self.loss != "squared":
            return len(self.y) / 2
        return float(np.sum((self.y - self.intercept * self.y.mean()) ** 2) / 2) or 1.0

    def objective(self, x: Any) -> float:
        w = point(x, self.X.shape[1])
        fitted, offset = self._fitted(w)
        margin = self.y * (fitted + offset)
        if self.loss == "squared":
            loss = np.sum((self.y - fitted - offset) ** 2) / 2
        else:
            loss = np.sum(np.maximum(1 - margin, 0) if self.loss == "hinge" else np.logaddexp(0, -margin))
        ridge = 0.0 if self.gamma is None else w @ w / (2 * self.gamma)
        return float(loss + ridge + self.penalty * np.count_nonzero(w))

    def _fitted(self, w: Array) -> tuple[Array, float]:
        """Return X w, and the intercept that is best for it."""
        used = np.flatnonzero(w)
        fitted, y = self.X[:, used] @ w[used], self.y
        if not self.intercept:
            return fitted, 0.0
        if self.loss == "squared":
            return fitted, float(np.mean(y - fitted))
        if self.loss == "hinge":
            # The slope in b starts at minus the number of positives, and rises by 1 at each kink.
            positives = np.count_nonzero(y > 0)
            return fitted, float(np.sort(y - fitted)[positives - 1 : positives + 1].mean())
        reach = np.abs(fitted).max() + np.log(len(y)) + 1
        return fitted, brentq(lambda b: y @ expit(-y * (fitted + b)), -reach, reach, xtol=1e-13)

    def violations(self, x: Any) -> list[str]:
        w, found = point(x, self.X.shape[1]), []
        if self.k is not None and np.count_nonzero(w) > self.k:
            found.append(f"{np.count_nonzero(w)} coefficients are non-zero, but k is {self.k}")
        if self.big_m is not None and (large := np.abs(w) > self.big_m * (1 + FEASIBILITY)).any():
            found.append(f"coefficient {checks.names(np.flatnonzero(large))} is larger than big_m")
        return found

    def details(self, x: Any) -> dict[str, Any]:
        return {"intercept": self._fitted(x)[1]}

    def _build(self, factor: Array | None) -> SparseForm:
        count, size = self.X.shape
        # The intercept absorbs the columns' means.
        design = self.X - self.X.mean(axis=0) if self.intercept else self.X
        ridge = np.full(size, 0.0 if self.gamma is None else 1 / self.gamma)
        limit = np.full(size, np.inf) if self.big_m is None else self.big_m
        parts: dict[str, Any] = {"linear": np.zeros(size), "rows": np.zeros((0, size))}
        unregularised = self.gamma is None and self.big_m is None
        if self.loss == "squared":
            target = self.y - self.intercept * self.y.mean()
            parts |= {"factor": design, "target": target}
            if unregularised and count >= size:
                gram, live = design.T @ design, design.any(axis=0)
                factor = split_factor(gram, True) if factor is None else factor
                ridge = np.where(live, safe_diagonal(gram, factor), 1.0)
                # A column of zeros changes nothing, so holding its coefficient at zero loses nothing.
                limit = np.where(live, limit, 0.0)
                parts |= {"factor": factor, "target": np.zeros(len(factor)), "linear": -target @ design}
                parts |= {"constant": float(target @ target) / 2, "basis": {"factor": factor}}
        else:
            ones = np.ones(count)
            parts |= {"factor": np.zeros((0, size)), "target": np.zeros(0), "rows": design * self.y[:, None]}
            parts["loss"] = Distance(ones, ones * np.inf, ones) if self.loss == "hinge" else Logistic(ones)
            parts["free"] = self.y if self.intercept else None
        if unregularised and ridge.min() <= 0:
            raise InputError(
                "a bound needs gamma or big_m here: only the squared loss on linearly independent "
                "features can do without both"
            )
        return SparseForm(
            penalty=Penalty(ridge, -limit, limit, np.full(size, self.penalty)),
            budget=Budget(size if self.k is None else min(self.k, size)),
            scale=self.scale,
            **parts,
        )
