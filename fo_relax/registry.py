"""The problem families, by the name that the command line and the run file use."""

from importlib import import_module

from fo_relax.errors import InputError
from fo_relax.problems.base import Problem

# name: (module in fo_relax.problems, class). Saved files hold these names, so they never change.
FAMILIES = {
    "portfolio": ("portfolio", "SparsePortfolio"),
    "regression": ("regression", "SparseRegression"),
}


def family_class(name: str) -> type[Problem]:
    """Import and return the class of a family."""
    if name not in FAMILIES:
        raise InputError(f"there is no family {name!r}; choose from {', '.join(FAMILIES)}")
    module, attribute = FAMILIES[name]
    return getattr(import_module(f"fo_relax.problems.{module}"), attribute)
