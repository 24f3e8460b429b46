"""The command line. CVXPY is imported only once the arguments have been read."""

import io
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

from cvxcert import CvxcertError, SizeError, SolverError, TimeLimitError
from cvxcert.cli.arguments import build_parser
from cvxcert.cli.output import Exit, tell, write

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 done, 1 violated or invalid, 2 bad input, 3 undecided.

    Python's own status for a crash is 1, which a script would read as "violated". So no exception leaves here.

    >>> main(["verify", "no-such-file"])
    2
    """
    try:
        status, answer = _run(arguments)
        if answer and (failure := write(sys.stdout, answer)):
            return _complain(f"cannot write to standard output: {failure}", Exit.UNDECIDED)
        return status
    except (SizeError, SolverError, TimeLimitError, MemoryError) as error:
        return _complain(f"undecided: {str(error) or 'out of memory'}", Exit.UNDECIDED)
    except CvxcertError as error:
        return _complain(f"error: {error}", Exit.BAD_INPUT)
    except KeyboardInterrupt:
        return _complain("interrupted", Exit.UNDECIDED)
    except Exception:
        return _complain(f"internal error\n{traceback.format_exc()}", Exit.UNDECIDED)


def _run(arguments: Sequence[str] | None) -> tuple[int, str]:
    """The exit status, and the text for standard output."""
    with redirect_stdout(io.StringIO()) as usage:  # argparse would ignore a failure to write its help
        try:
            options = build_parser().parse_args(arguments)
        except SystemExit as stop:
            return int(Exit.BAD_INPUT if stop.code else Exit.DONE), usage.getvalue()
    with redirect_stdout(sys.stderr):  # only the answer goes to standard output, not a solver's banner
        from cvxcert.cli import commands

        answer = getattr(commands, options.command)(options)
    return int(answer.status), f"{answer.json() if options.json else answer.text}\n"


def _complain(message: str, status: Exit) -> int:
    tell(f"cvxcert: {message}")
    return int(status)
