"""The relax and solve commands."""

import argparse
import inspect

import fo_relax
from fo_relax.cli.flags import SOLVER, Parser, given, problem_flags
from fo_relax.cli.main import COMMANDS, EXIT_CODES
from fo_relax.cli.output import add_output_flags, deliver, exit_code, showing_progress
from fo_relax.io.atomic import destination
from fo_relax.registry import FAMILIES, family_class
from fo_relax.runtime.signals import catching


def run(command: str, words: list[str]) -> int:
    arguments, options = _parse(command, words)
    settings = given(arguments, SOLVER[command])
    if arguments.out is not None:
        destination(arguments.out)
    if arguments.source is None:
        problem = fo_relax.read(arguments.file, arguments.family, **options)
    else:
        earlier = settings["warm_start"] = fo_relax.load(arguments.source)
        problem = (
            fo_relax.read(arguments.file, arguments.family, **options) if arguments.file else earlier.problem
        )
    with catching(ending=True, resend=False):
        with showing_progress(arguments.quiet) as progress:
            result = getattr(fo_relax, command)(problem, progress=progress, **settings)
        try:
            if arguments.out is not None:
                fo_relax.save(arguments.out, result)
        finally:
            deliver(result, arguments)
    return exit_code(result, command)


def _parse(command: str, words: list[str]) -> tuple[argparse.Namespace, dict[str, object]]:
    """Return all the arguments, and those among them that describe the problem."""
    family = next((word for word in words if word in FAMILIES), None)
    description = (
        f"Compute {COMMANDS[command][1]}.\n`fo-relax {command} FAMILY --help` lists a family's options."
    )
    if family is not None:
        description = inspect.getdoc(family_class(family)) or ""
    parser = Parser(command, description, EXIT_CODES)
    parser.add_argument("family", nargs="?", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("file", nargs="?", metavar="FILE", help="a table, or a file in a benchmark format")
    group = parser.add_argument_group("run files")
    group.add_argument(
        "--from", dest="source", metavar="RUN", help="carry on from this; it holds the problem"
    )
    group.add_argument("--out", metavar="RUN", help="save the problem and the result here")
    add_output_flags(parser)
    flags = problem_flags(family) if family is not None else {}
    parser.add_flags("problem", flags)
    parser.add_flags("solver", SOLVER[command])
    arguments = parser.parse_intermixed_args(words)
    if arguments.file is None and (arguments.source is None or family is not None):
        parser.error("give FAMILY and FILE, or --from RUN")
    return arguments, given(arguments, flags)
