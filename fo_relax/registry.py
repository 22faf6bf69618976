"""The problem families, by the name that the command line and the run file use."""

from importlib import import_module
from typing import TYPE_CHECKING

from fo_relax.errors import InputError

if TYPE_CHECKING:
    from fo_relax.problems.base import Problem

# name: (module in fo_relax.problems, class). Saved files hold these names, so they never change.
FAMILIES = {
    "portfolio": ("sparse.portfolio", "SparsePortfolio"),
    "regression": ("sparse.regression", "SparseRegression"),
    "sparse-pca": ("pca.sparse_pca", "SparsePCA"),
    "sparse-svd": ("pca.sparse_svd", "SparseSVD"),
    "indicator": ("on_off.indicator", "IndicatorProblem"),
    "facility-location": ("on_off.facility_location", "FacilityLocation"),
    "network-design": ("on_off.network_design", "NetworkDesign"),
    "unit-commitment": ("on_off.unit_commitment", "UnitCommitment"),
    "binary-quadratic": ("binary.binary_quadratic", "BinaryQuadratic"),
    "max-cut": ("binary.max_cut", "MaxCut"),
    "completion": ("low_rank.completion", "MatrixCompletion"),
    "reduced-rank": ("low_rank.reduced_rank", "ReducedRankRegression"),
    "completely-positive": ("low_rank.completely_positive", "CompletelyPositive"),
    "d-optimal-design": ("low_rank.d_optimal_design", "DOptimalDesign"),
    "low-rank": ("low_rank.general", "LowRankProblem"),
    "embedding": ("low_rank.embedding", "DistanceEmbedding"),
    "sensor-location": ("low_rank.sensor_location", "SensorLocation"),
    "tensor-completion": ("low_rank.tensor_completion", "TensorCompletion"),
    "factor-analysis": ("low_rank.factor_analysis", "FactorAnalysis"),
    "quadratically-constrained": ("low_rank.quadratically_constrained", "QuadraticallyConstrained"),
    "sum-of-squares": ("low_rank.sum_of_squares", "SumOfSquares"),
}

# The dataclasses, other than problems, that an argument or a solution may be. Files hold these names too.
VALUES = {
    "FactorModel": "sparse.covariance",
    "Factors": "low_rank.factors",
    "Power": "regularizers",
    "Logarithm": "regularizers",
    "Entropy": "regularizers",
}


def family_class(name: str) -> "type[Problem]":
    """Import and return the class of a family."""
    if name not in FAMILIES:
        raise InputError(f"there is no family {name!r}; choose from {', '.join(FAMILIES)}")
    module, attribute = FAMILIES[name]
    return getattr(import_module(f"fo_relax.problems.{module}"), attribute)
