"""The command line. CVXPY is imported only once the arguments have been read."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

from cvxcert import CvxcertError, SizeError, SolverError, TimeLimitError
from cvxcert.cli.arguments import build_parser
from cvxcert.cli.outcome import Exit

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 done, 1 violated or invalid, 2 bad input, 3 undecided.

    >>> main(["verify", "no-such-file"])
    2
    """
    options = build_parser().parse_args(arguments)
    try:
        with redirect_stdout(sys.stderr):  # only the answer goes to standard output, not a solver's banner
            from cvxcert.cli import commands

            outcome = getattr(commands, options.command)(options)
    except (SizeError, SolverError, TimeLimitError, MemoryError) as error:
        return _complain(f"undecided: {error or 'out of memory'}", Exit.UNDECIDED)
    except CvxcertError as error:
        return _complain(f"error: {error}", Exit.BAD_INPUT)
    except KeyboardInterrupt:
        return _complain("interrupted", Exit.UNDECIDED)
    except Exception:  # Python's own status for a crash is 1, which a script would read as "violated"
        return _complain(f"internal error\n{traceback.format_exc()}", Exit.UNDECIDED)
    _show(outcome.json() if options.json else outcome.text)
    return int(outcome.status)


def _complain(message: str, status: Exit) -> int:
    print(f"cvxcert: {message}", file=sys.stderr)
    return int(status)


def _show(answer: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode
    try:
        print(answer, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
