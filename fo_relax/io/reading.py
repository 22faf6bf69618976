"""From a file to a problem."""

import os
from pathlib import Path
from typing import Any

from fo_relax.errors import InputError
from fo_relax.io.formats import format_of
from fo_relax.io.tables import read_table
from fo_relax.options import flags_of, keywords_of
from fo_relax.problems.base import Problem
from fo_relax.problems.table import Table
from fo_relax.registry import family_class


def read(path: str | os.PathLike[str], family: str | None = None, **options: Any) -> Problem:
    """Return the problem in a file.

    A benchmark format is recognised from its content. A plain table needs `family`, such as
    "regression". The options are those of the family and of the reader, as on the command line.
    """
    path = Path(path)
    if not path.exists() and (first := path.with_name(path.name + ".txt")).exists():
        path = first  # An instance that is spread over several files goes by their stem.
    module = format_of(path)
    if module is None and family is None:
        raise InputError(f"{path} is in no benchmark format; to read it as a table, give family=")
    if module is not None and family not in (None, module.FAMILY):
        raise InputError(f"{path} holds a {module.FAMILY} problem, not a {family} problem")
    kind = family_class(module.FAMILY if module is not None else str(family))
    readers = (read_table, kind.from_table) if module is None else (module.read,)
    if unknown := options.keys() - keywords_of(kind, *readers):
        raise InputError(
            f"the option {min(unknown)!r} does not apply to {path.name} as a {kind.family} problem"
        )
    for name, flag in (flags_of(kind) | flags_of(readers[-1])).items():
        if flag.parse is Table and isinstance(options.get(name), str | os.PathLike):
            options[name] = read_table(Path(options[name]))
    if module is not None:
        return module.read(path, **options)
    layout = {name: options.pop(name) for name in keywords_of(read_table) & options.keys()}
    return kind.from_table(read_table(path, **layout), **options)
