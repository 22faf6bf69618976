"""Generated low-rank instances, as the published experiments draw them."""

import numpy as np

import fo_relax as fr

RANK = 5


def completion(size: int, seed: int = 0, share: float = 0.25) -> tuple[fr.MatrixCompletion, fr.Factors]:
    """Return a square problem with gamma = 20/share, and the matrix of rank 5 that it samples."""
    rng = np.random.default_rng(seed)
    truth = fr.Factors(rng.standard_normal((size, RANK)), rng.standard_normal((size, RANK)))
    # A row at a time: the same draws as one square array, without its memory.
    columns = [np.flatnonzero(rng.random(size) < share) for _ in range(size)]
    places = np.repeat(np.arange(size), [len(found) for found in columns]), np.concatenate(columns)
    triples = (*places, truth.predict(*places))
    return fr.MatrixCompletion(triples, shape=(size, size), rank=RANK, gamma=20 / share), truth


def candidates(count: int, size: int, seed: int = 0) -> np.ndarray:
    """Return candidates whose entries have a variance of 1/√size."""
    return np.random.default_rng(seed).standard_normal((count, size)) / size**0.25


def completely_positive(size: int, rank: int) -> fr.CompletelyPositive:
    """Return a noisy product of sparse factors, on which non-negativity binds."""
    rng = np.random.default_rng(0)
    factor = rng.random((size, 2 * rank)) * (rng.random((size, 2 * rank)) < 0.15)
    noise = 0.02 * rng.standard_normal((size, size))
    return fr.CompletelyPositive(factor @ factor.T + noise + noise.T, rank=rank)
