"""Run the exact low-rank search on random instances, and print its gaps beside the published ones.

python scripts/exact_gaps.py [--time-limit SECONDS] [--seeds COUNT] [--rows NUMBER ...]

The published gaps are absolute, averaged over 20 instances, and took minutes to hours each. They are
Tables 5.4 and 5.6 of the publication that the README credits.
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

import fo_relax as fr

# (n, p, gamma · p): the gaps of the single-tree and the multi-tree method.
COMPLETION = {
    (10, 0.1, 20): (0.0004, 0.0019),
    (10, 0.2, 20): (0.0229, 0.0104),
    (10, 0.3, 20): (0.0433, 0.0317),
    (10, 0.1, 100): (0.0015, 0.0003),
    (10, 0.2, 100): (0.0492, 0.0042),
    (10, 0.3, 100): (0.0434, 0.0098),
    (20, 0.1, 20): (0.741, 0.0166),
    (20, 0.2, 20): (0.1816, 0.247),
    (20, 0.3, 20): (0.1066, 0.253),
    (20, 0.1, 100): (0.7714, 0.0072),
    (20, 0.2, 100): (0.0543, 0.0903),
    (20, 0.3, 100): (0.0271, 0.1368),
}
# (n, radio range, gamma · p): the gaps of the multi-tree method at rank 2 and at rank 3.
SENSORS = {
    (10, 0.1, 1): (0.0001, 0.0),
    (10, 0.2, 1): (0.0024, 0.0022),
    (10, 0.1, 100): (0.0, 0.0),
    (10, 0.2, 100): (0.0001, 0.0),
}


class Case(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator], Any]
    published: float
    gap: float  # The relative gap at which to stop.


def completion(n: int, p: float, strength: float, random: np.random.Generator) -> Any:
    """A share p of the entries of a product of two standard normal vectors."""
    matrix = np.outer(random.standard_normal(n), random.standard_normal(n))
    matrix.flat[random.permutation(n * n)[round(p * n * n) :]] = np.nan
    return fr.MatrixCompletion(matrix, rank=1, gamma=strength / p)


def sensors(
    n: int, radio: float, strength: float, rank: int, noise: float, random: np.random.Generator
) -> Any:
    """Points in the unit cube, and those noisy squared distances that are within range; at least one.

    The published table does not say what its p is. Here it is the share of pairs that are measured.
    """
    while True:
        squares = pdist(random.uniform(-0.5, 0.5, (n, rank)), "sqeuclidean")
        squares += noise * random.standard_normal(len(squares))
        if share := np.mean(squares <= radio**2):
            measured = squareform(np.where(squares <= radio**2, squares, np.nan))
            return fr.SensorLocation(measured, rank=rank, gamma=strength / share, squared=True)


def cases(noise: float) -> Iterator[Case]:
    for (n, p, strength), gaps in COMPLETION.items():
        name = f"completion, n = {n}, p = {p}, γ = {strength}/p"
        yield Case(name, partial(completion, n, p, strength), min(gaps), 1e-3)
    for rank, ((n, radio, strength), gaps) in itertools.product((2, 3), SENSORS.items()):
        name = f"sensors, rank {rank}, n = {n}, range {radio}, γ = {strength}/p"
        yield Case(name, partial(sensors, n, radio, strength, rank, noise), gaps[rank - 2], 1e-6)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each instance (60)")
    parser.add_argument("--seeds", type=int, default=20, help="instances in each row (20)")
    parser.add_argument("--rows", type=int, nargs="+", help="1 to 12 are completion, 13 to 20 sensors (all)")
    parser.add_argument("--engine", default="scip", choices=["scip", "scip-multi-tree"])
    parser.add_argument("--gap", type=float, help="the relative gap that ends a search (1e-3; sensors 1e-6)")
    parser.add_argument("--noise", type=float, default=0.01, help="its deviation in squared distances (0.01)")
    arguments = parser.parse_args()
    table = dict(enumerate(cases(arguments.noise), 1))
    if arguments.seeds < 1 or not set(arguments.rows or ()) <= table.keys():
        parser.error(f"there must be at least one seed, and the rows are 1 to {len(table)}")
    warnings.simplefilter("ignore", fr.DataWarning)  # Sparse patterns leave rows empty.
    print("Means of absolute gaps; the published one is the better of its two methods where it has two.\n")
    columns = "row, instances, objective, root gap, final gap, published, met, relative, closed, seconds"
    print(f"| {columns.replace(', ', ' | ')} |")
    print("|---" * 10 + "|")
    missed = 0
    for number in arguments.rows or table:
        case, found = table[number], []
        for seed in range(arguments.seeds):
            problem = case.draw(np.random.default_rng([number, seed]))
            gap = case.gap if arguments.gap is None else arguments.gap
            result = fr.solve(problem, engine=arguments.engine, gap=gap, time_limit=arguments.time_limit)
            assert fr.verify(problem, result).ok
            value = math.inf if result.objective is None else result.objective
            gaps = value - result.relaxation_bound, value - result.bound, result.gap
            found.append((value, *gaps, result.status == "optimal", result.timings["total"]))
        value, root, final, relative, closed, seconds = np.mean(found, axis=0)
        met = round(final, 4) <= case.published  # The published gaps have four decimals.
        missed += not met
        print(
            f"| {number} | {case.name} | {value:.4f} | {root:.6f} | {final:.6f} | {case.published:.4f} "
            f"| {'yes' if met else 'no'} | {relative:.3%} | {closed:.0%} | {seconds:.1f} |",
            flush=True,
        )
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
