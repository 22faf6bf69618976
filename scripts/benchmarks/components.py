"""The sparse PCA instances of the reference."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from sklearn.datasets import load_wine

import fo_relax as fr


def sparse_pca(data: Path, name: str, k: int, features: int | None = 8000, **options: Any) -> Any:
    """Return sparse PCA of a correlation matrix. The reference uses the first 8,000 features of arcene."""
    folder = data / "sparse_pca"
    if name == "pitprops":
        return fr.SparsePCA(np.loadtxt(folder / "pitprops.csv", delimiter=","), k=k, **options)
    samples = {
        "wine": lambda: load_wine().data,
        "micromass": lambda: pd.read_csv(folder / "micromass.csv.gz"),
        "arcene": lambda: loadmat(folder / "arcene.mat")["X"][:, :features],
    }
    if name in samples:
        return fr.SparsePCA.from_data(samples[name](), k=k, **options)
    covariance = np.load(folder / f"{name}_covariance.npy")
    deviations = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    return fr.SparsePCA(covariance / np.outer(deviations, deviations), k=k, **options)
