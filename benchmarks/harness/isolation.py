"""A measurement in a process of its own, for its peak memory and for a cap that cannot be overrun."""

import math
import multiprocessing
import resource
import sys
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection

from benchmarks.harness.measurement import Answer, Measurement, timed, warm_up

_GRACE = 1.25  # times the cap, for a solver to stop by itself
_EXIT_SECONDS = 5


def isolated(solve: Callable[[], Answer], cap: float = math.inf) -> Measurement:
    """`solve` must pickle. Every process starts with the same libraries loaded, and its peak includes them."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "rsome.ro"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_report, args=(solve, cap, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()  # the warm-up is over
        patience = _GRACE * cap + 1
        if receiver.poll(patience if math.isfinite(patience) else None):
            found = receiver.recv()
            process.join(_EXIT_SECONDS)
            return found
        return Measurement(-math.inf, math.inf, patience, cap, capped=True, note="killed")
    except EOFError:
        return Measurement(cap=cap, error="its process died")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _report(solve: Callable[[], Answer], cap: float, sender: Connection) -> None:
    warm_up()
    sender.send(None)
    found = timed(solve, cap)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    sender.send(replace(found, megabytes=peak / (2**20 if sys.platform == "darwin" else 2**10)))
