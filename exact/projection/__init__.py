"""Outer approximation over the orthogonal projections of one rank, on Gurobi or SCIP.

A caller gives a master, cuts that are linear in the projection Y, and an oracle that makes more.
"""

from exact.projection.model import Copy, MatrixCut, Probe, ProjectionMaster, ProjectionOracle, Ratio
from exact.projection.trees import OuterApproximation

__all__ = [
    "Copy",
    "MatrixCut",
    "OuterApproximation",
    "Probe",
    "ProjectionMaster",
    "ProjectionOracle",
    "Ratio",
]
