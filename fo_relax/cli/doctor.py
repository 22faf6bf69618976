"""The doctor command: what this machine offers."""

import json
import os
import platform
from importlib import metadata
from typing import Any

from fo_relax import __version__
from fo_relax.cli.flags import Parser
from fo_relax.errors import UnavailableError

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax", "highspy", "pyscipopt", "clarabel")
_EXTRAS = {
    "gurobipy": "gurobi",
    "cvxpy": "ipm",
    "mosek": "mosek",
    "openpyxl": "files",
    "pyarrow": "files",
    "matplotlib": "plot",
    "submitit": "slurm",
}


def run(command: str, words: list[str]) -> int:
    parser = Parser(command, "Show the devices, versions and engines here, and the limits of their licences.")
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    arguments = parser.parse_args(words)
    found = {"devices": _devices(), "engines": _engines(), "versions": _versions(), "cache": _cache()}
    if arguments.json:
        print(json.dumps(found))
        return 0
    for title, lines in found.items():
        print(title, *(f"  {name:12}{text}" for name, text in lines.items()), sep="\n")
    return 0


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _versions() -> dict[str, str]:
    found = {"fo-relax": __version__, "python": f"{platform.python_version()} on {platform.platform()}"}
    found |= {name: _version(name) or "not installed" for name in _PACKAGES}
    return found | {name: _version(name) or f"not installed (extra: {_EXTRAS[name]})" for name in _EXTRAS}


def _devices() -> dict[str, str]:
    import jax
    import psutil

    from fo_relax.runtime.backend import Backend

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    found = {"cpu": f"{cores} cores, {psutil.virtual_memory().total / 2**30:.0f} GB"}
    try:
        found["gpu"] = ", ".join(map(_describe, jax.local_devices(backend="gpu")))
    except RuntimeError as error:
        plugin = any(_version(f"jax-cuda{major}-plugin") for major in (12, 13))
        found["gpu"] = (
            f"none ({error})" if plugin else "none; JAX's CUDA wheels are not installed (extra: cuda)"
        )
    try:
        backend = Backend()
        found["auto"] = f"{backend.name} in {backend.precision}"
    except UnavailableError:
        found["auto"] = f"none works; JAX_PLATFORMS is {os.environ.get('JAX_PLATFORMS')!r}"
    return found


def _describe(device: Any) -> str:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return device.device_kind + (f" ({limit / 2**30:.0f} GB for JAX)" if limit else "")


def _engines() -> dict[str, str]:
    found = {"tree": "built in; no licence or limit"}
    for name, probe in (("gurobi", _gurobi), ("scip", _scip), ("mosek", _mosek)):
        try:
            found[name] = probe()
        except ImportError:
            found[name] = "not installed"
        except Exception as error:  # A broken solver is a finding, and must not hide the others.
            found[name] = f"unusable: {' '.join(str(error).split())}"
    return found


def _gurobi() -> str:
    import gurobipy

    from exact.gurobi import licensed_model
    from exact.model import EngineUnavailableError

    version = ".".join(map(str, gurobipy.gurobi.version()))
    with licensed_model():
        pass
    try:
        with licensed_model() as model:
            model.addVars(2001)
            model.optimize()
    except EngineUnavailableError:
        return (
            f"{version}; a size-limited licence, not for production: at most 2,000 variables or rows, "
            "and 200 variables with quadratic terms"
        )
    return f"{version}; licensed, with no size limit"


def _scip() -> str:
    import pyscipopt

    return f"{pyscipopt.Model().version()}; open source, with no limit"


def _mosek() -> str:
    import mosek

    with mosek.Env() as environment:
        try:
            environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error:
            return "installed, but without a licence"
    return "licensed"


def _cache() -> dict[str, str]:
    from fo_relax.runtime.cache import fault, location

    root = location()
    return {"folder": "off" if root is None else f"not used: {why}" if (why := fault(root)) else str(root)}
