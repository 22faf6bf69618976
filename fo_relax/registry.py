"""The problem families, by the name that the command line and the run file use."""

from importlib import import_module
from typing import TYPE_CHECKING

from fo_relax.errors import InputError

if TYPE_CHECKING:
    from fo_relax.problems.base import Problem

# name: (module in fo_relax.problems, class). Saved files hold these names, so they never change.
FAMILIES = {
    "portfolio": ("portfolio", "SparsePortfolio"),
    "regression": ("regression", "SparseRegression"),
    "sparse-pca": ("sparse_pca", "SparsePCA"),
    "sparse-svd": ("sparse_svd", "SparseSVD"),
    "indicator": ("indicator", "IndicatorProblem"),
    "facility-location": ("facility_location", "FacilityLocation"),
    "network-design": ("network_design", "NetworkDesign"),
    "unit-commitment": ("unit_commitment", "UnitCommitment"),
    "binary-quadratic": ("binary_quadratic", "BinaryQuadratic"),
    "max-cut": ("max_cut", "MaxCut"),
    "completion": ("completion", "MatrixCompletion"),
    "reduced-rank": ("reduced_rank", "ReducedRankRegression"),
    "completely-positive": ("completely_positive", "CompletelyPositive"),
    "d-optimal-design": ("d_optimal_design", "DOptimalDesign"),
    "low-rank": ("low_rank", "LowRankProblem"),
    "embedding": ("embedding", "DistanceEmbedding"),
    "sensor-location": ("sensor_location", "SensorLocation"),
    "tensor-completion": ("tensor_completion", "TensorCompletion"),
    "factor-analysis": ("factor_analysis", "FactorAnalysis"),
    "quadratically-constrained": ("quadratically_constrained", "QuadraticallyConstrained"),
    "sum-of-squares": ("sum_of_squares", "SumOfSquares"),
}

# The dataclasses, other than problems, that an argument or a solution may be. Files hold these names too.
VALUES = {
    "FactorModel": "covariance",
    "Factors": "factors",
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
