"""The relax and solve commands."""

import inspect

import fo_relax
from fo_relax.cli.flags import SOLVER, Parser, given, problem_flags
from fo_relax.cli.main import COMMANDS, EXIT_CODES
from fo_relax.cli.output import add_output_flags, deliver, exit_code, showing_progress
from fo_relax.io.reading import read
from fo_relax.registry import FAMILIES, family_class


def run(command: str, words: list[str]) -> int:
    family = next((word for word in words if word in FAMILIES), None)
    description = (
        f"Compute {COMMANDS[command][1]}.\n`fo-relax {command} FAMILY --help` lists a family's options."
    )
    if family is not None:
        description = inspect.getdoc(family_class(family)) or ""
    parser = Parser(command, description, EXIT_CODES)
    parser.add_argument("family", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("file", metavar="FILE", help="a table, or a file in a benchmark format")
    add_output_flags(parser)
    flags = problem_flags(family) if family is not None else {}
    parser.add_flags("problem", flags)
    parser.add_flags("solver", SOLVER[command])
    arguments = parser.parse_args(words)

    problem = read(arguments.file, arguments.family, **given(arguments, flags))
    with showing_progress(arguments.quiet) as progress:
        result = getattr(fo_relax, command)(problem, progress=progress, **given(arguments, SOLVER[command]))
    deliver(result, arguments)
    return exit_code(result, command)
