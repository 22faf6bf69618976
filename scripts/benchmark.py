"""Run benchmark suites, each in a process of its own, and print Markdown tables.

python scripts/benchmark.py [--quick] [--data FOLDER] [SUITE ...]
"""

import argparse
import os
import pkgutil
import resource
import statistics
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def suites() -> list[str]:
    names = (item.name for item in pkgutil.iter_modules([str(HERE / "benchmarks")]))
    return [name for name in names if "\ndef run(" in (HERE / "benchmarks" / f"{name}.py").read_text()]


def cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def run_suite(name: str, quick: bool, data: Path | None) -> None:
    print(f"\n## {name}", flush=True)
    header, ratios = None, []
    for row in import_module(f"benchmarks.{name}").run(quick, data):
        if isinstance(row.get("ratio"), float):
            ratios.append(row["ratio"])
        if row.pop("at_least", False):
            row["ratio"] = ">" + cell(row["ratio"])
        if list(row) != header:
            header = list(row)
            print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        print(f"| {' | '.join(map(cell, row.values()))} |", flush=True)
    if ratios:
        median, mean = statistics.median(ratios), statistics.geometric_mean(ratios)
        print(f"\nRatio: median {median:.3g}, geometric mean {mean:.3g}, least {min(ratios):.3g}.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nPeak memory of the suite's process, peers included: {peak:.2f} GB.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="*", help=f"any of {', '.join(suites())}; by default all")
    parser.add_argument("--quick", action="store_true", help="a subset that takes a few minutes")
    default = os.environ.get("FO_RELAX_DATA", HERE.parents[1] / "shared" / "data")
    parser.add_argument("--data", type=Path, default=default, help="the folder of public instances")
    arguments = parser.parse_args()
    if unknown := set(arguments.suite) - set(suites()):
        parser.error(f"there is no suite {min(unknown)}")
    if len(arguments.suite) == 1:
        found = (arguments.data / "reference.json").exists()
        if not found:
            print(f"No public instances in {arguments.data}; running the generated ones only.")
        run_suite(arguments.suite[0], arguments.quick, arguments.data if found else None)
        return 0
    command = [sys.executable, __file__, "--data", str(arguments.data), *["--quick"] * arguments.quick]
    return max(
        subprocess.run([*command, name], check=False).returncode for name in arguments.suite or suites()
    )


if __name__ == "__main__":
    raise SystemExit(main())
