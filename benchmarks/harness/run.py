"""A benchmark's command line, and the run that its sections measure and check in."""

import argparse
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks.harness import machine, store
from benchmarks.harness.isolation import isolated
from benchmarks.harness.measurement import Answer, Measurement, timed

RESULTS = Path(__file__).parents[1] / "results"
_QUICK_CAP = 3.0


@dataclass(frozen=True, eq=False)
class Run:
    folder: Path
    cap: float  # seconds for a baseline
    time_limit: float  # seconds for those methods of cvxcert that may not close the gap
    quick: bool = False
    fresh: bool = False
    any_code: bool = False  # resume also what other code has measured
    data: Path | None = None
    options: argparse.Namespace = field(default_factory=argparse.Namespace)  # a benchmark's own
    taken: dict[Path, Measurement] = field(default_factory=dict)
    resumed: set[Path] = field(default_factory=set)
    wrong: list[str] = field(default_factory=list)

    def measure(
        self,
        method: str,
        case: str,
        solve: Callable[[], Answer],
        cap: float = math.inf,
        alone: bool = False,
        is_baseline: bool = False,
    ) -> Measurement:
        """Time `solve`, unless that was done before. `alone` gives it a process, and takes its peak memory.

        A baseline does not solve with cvxcert, so what is saved of it outlasts a change to cvxcert.
        """
        path = store.path_of(self.folder, method, case)
        code = machine.baseline_code() if is_baseline else machine.code()
        if path in self.taken:
            return self.taken[path]
        found = None if self.fresh else store.load(path, cap)
        if found and (self.any_code or found.code == code):
            self.resumed.add(path)
        else:
            found = replace((isolated if alone else timed)(solve, cap), commit=machine.commit(), code=code)
            print(f"{method}, {case}: {found.error or f'{found.seconds:.2f} s'}", file=sys.stderr)
            if not found.error:
                store.save(path, found)
        return self.taken.setdefault(path, found)

    def check(self, claim: str, outcomes: Iterable[tuple[str, bool]]) -> None:
        """Say on how many cases a claim about values holds. Any on which it does not fails the run."""
        outcomes = list(outcomes)
        wrong = [case for case, holds in outcomes if not holds]
        verdict = f" **WRONG: {'; '.join(wrong)}.**" if wrong else ""
        print(f"- Checked on {len(outcomes) - len(wrong)} of {len(outcomes)}: {claim}.{verdict}")
        self.wrong.extend(wrong)

    def outside(self, name: Path) -> Path | None:
        """A file or folder under `--data`. Where it is missing, the report says so."""
        if self.data is not None and (self.data / name).exists():
            return self.data / name
        print(f"Skipped: this needs `{name.as_posix()}` in the folder given as `--data`.\n")
        return None


Section = Callable[[Run], None]


def parser_for(
    description: str,
    sections: Mapping[str, Section],
    *,
    cap: float = 120.0,
    time_limit: float = 30.0,
    default: str = "all",
) -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<15}{_title(section)}" for name, section in sections.items())
    parser = argparse.ArgumentParser(
        description=description, epilog=f"sections:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"by default, {default}")
    add("--quick", action="store_true", help=f"a few small cases, with caps of {_QUICK_CAP:g} s")
    add("--cap", type=_seconds, metavar="S", help=f"seconds for each baseline (default {cap:g})")
    add("--time-limit", type=_seconds, metavar="S", help=f"for an open-ended search (default {time_limit:g})")
    add("--data", type=Path, metavar="FOLDER", help="outside data, laid out as benchmarks/README.md says")
    add("--results", type=Path, metavar="FOLDER", help="where to save (default benchmarks/results/full)")
    add("--fresh", action="store_true", help="measure again what is saved, and do not resume")
    add("--resume", action="store_true", help="use what is saved even if the code has changed since")
    parser.set_defaults(usual_cap=cap, usual_time_limit=time_limit)
    return parser


def run_sections(
    parser: argparse.ArgumentParser, sections: Mapping[str, Section], argv: Sequence[str] | None
) -> int:
    """Print the report of the chosen sections. The exit status is 1 if a value was wrong."""
    return report(parser, sections, parser.parse_args(argv))


def report(
    parser: argparse.ArgumentParser, sections: Mapping[str, Section], given: argparse.Namespace
) -> int:
    """`run_sections`, for arguments that are already parsed."""
    if unknown := [name for name in given.sections if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(sections)}")
    if given.data is not None and not given.data.is_dir():
        parser.error(f"--data must be a folder, and {given.data} is none")
    run = Run(
        folder=given.results or RESULTS / ("quick" if given.quick else "full"),
        cap=given.cap or (_QUICK_CAP if given.quick else given.usual_cap),
        time_limit=given.time_limit or (_QUICK_CAP if given.quick else given.usual_time_limit),
        quick=given.quick,
        fresh=given.fresh,
        any_code=given.resume,
        data=given.data,
        options=given,
    )
    print(f"{machine.describe()} Times are wall seconds.{' Quick mode.' * run.quick}")
    for name in given.sections or sections:
        _, _, explanation = (inspect.getdoc(sections[name]) or "").partition("\n\n")
        print(f"\n## {_title(sections[name])}\n\n{explanation}".rstrip(), end="\n\n")
        sections[name](run)
        sys.stdout.flush()
    if run.resumed:
        commits = ", ".join(sorted({run.taken[path].commit for path in run.resumed}))
        print(f"\nResumed: {len(run.resumed)} of {len(run.taken)} measurements were saved ones ({commits}).")
    return int(bool(run.wrong))


def _title(section: Section) -> str:
    return (inspect.getdoc(section) or "").partition("\n")[0].removesuffix(".")


def _seconds(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"seconds must be above 0, not {text}")
    return float(text)
