"""The entry point: it picks a command, and turns errors into one line and an exit code."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from fo_relax import __version__
from fo_relax.errors import InputError, UnavailableError

# name: (module in fo_relax.cli, summary). A module has `run(name, arguments) -> exit code`.
COMMANDS = {
    "relax": ("solving", "a certified bound and a rounded solution"),
    "solve": ("solving", "the same, and then a search until the gap is closed"),
    "verify": ("verify", "recompute a run file's bound, and check its solution"),
    "batch": ("batch.command", "run a grid of files and parameters, here or on Slurm"),
    "doctor": ("doctor", "show devices, versions, engines and licence limits"),
    "demo": ("demo", "solve a real data set that scikit-learn ships"),
}

EXIT_CODES = """exit codes:
  0    done: optimal, or for relax, the relaxation is solved
  1    a check or a job failed
  2    bad input or usage
  3    the problem is infeasible
  4    stopped at a limit, or stalled; the bound and solution so far are printed
  5    a device, package or licence is not available
  130  stopped by Ctrl-C, SIGTERM or SIGUSR2; the bound and solution so far are printed"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the fo-relax command."""
    parser = argparse.ArgumentParser(
        prog="fo-relax",
        description="Certified bounds and proved optima for sparse and low-rank problems.",
        epilog="commands:\n"
        + "".join(f"  {name:8}{summary}\n" for name, (_, summary) in COMMANDS.items())
        + f"\n{EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fo-relax {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="see `fo-relax COMMAND --help`")
    words = list(sys.argv[1:] if argv is None else argv)
    command = parser.parse_args(words[:1]).command
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return import_module(f"fo_relax.cli.{COMMANDS[command][0]}").run(command, words[1:])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, MemoryError, UnavailableError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 5 if isinstance(error, UnavailableError) else 2
    except KeyboardInterrupt:
        return 130
