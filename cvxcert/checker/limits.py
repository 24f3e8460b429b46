"""The limits on a certificate, and the meter that keeps a small file from causing much work."""

from dataclasses import dataclass

from cvxcert.checker.rational.affine import Affine, Unproved, require
from cvxcert.checker.rational.domain import Domain
from cvxcert.checker.rational.lp import ExactLP
from cvxcert.checker.rational.numbers import Number, bits
from cvxcert.model.region import Polytope

MAX_BYTES = 192 * 2**20  # packed or unpacked
MAX_LISTS = 8_000_000  # JSON arrays and objects
MAX_COMMAS = 26_000_000  # outside strings: about three numbers in each list, and one for each scenario
MAX_RATIO = 256  # of unpacked to packed bytes, in all but a few parts of a file
MAX_NESTING = 16
MAX_DIGITS = 2_000  # of a number in the file
MAX_BITS = 40_000  # of a coefficient that a rule derives
MAX_BLOCKS = 10_000
MAX_STEPS = 200
MAX_SCENARIOS = 1_000_000
MAX_VALUES = 16_000_000  # in all solutions: about what fits in a file, once they are packed
MAX_NODES = 400_000  # in all trees
BASE_TREE_DEPTH, TREE_DEPTH_PER_VARIABLE = 2_000, 20  # for each row of the LP and coordinate of the set
MAX_DEPTH = 4  # of proofs within proofs, in format 2
BASE_WORK, WORK_PER_ITEM = 5_000_000, 2_000  # operations on exact numbers
BASE_FILL, FILL_PER_TERM = 500_000, 50  # entries that steps may add to an LP


class Refused(Exception):
    """A file is malformed, or past a limit."""


@dataclass
class OperationMeter:
    """Counts operations, not seconds, so that a verdict is the same on every machine."""

    left: int = BASE_WORK

    def allow(self, items: int) -> None:
        self.left += WORK_PER_ITEM * items

    def spend(self, work: int) -> None:
        self.left -= work
        if self.left < 0:
            raise Unproved("checking takes more work than the limit for a certificate of this size")


@dataclass(kw_only=True)
class MeteredLP(ExactLP):
    meter: OperationMeter
    fill_left: int

    def copy(self) -> "MeteredLP":
        self.meter.spend(len(self.rows) + sum(map(len, self.rows.values())))
        return MeteredLP(**vars(super().copy()), meter=self.meter, fill_left=self.fill_left)

    def spend(self, work: int) -> None:
        self.meter.spend(work)

    def put(self, i: int, j: int, f: Affine) -> None:
        lengths = list(map(bits, f.values()))
        if lengths and max(lengths) > MAX_BITS:
            raise Unproved(f"a coefficient grows past the limit of {MAX_BITS:,} binary digits")
        self.fill_left -= j not in self.rows[i]
        require(self.fill_left >= 0, "the LP grows past the limit for a certificate of this size")
        self.meter.spend(4 + len(lengths) + sum(lengths) // 64)
        super().put(i, j, f)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeteredDomain(Domain):
    binary: frozenset[int]
    meter: OperationMeter

    @staticmethod
    def over(polytope: Polytope, meter: OperationMeter) -> "MeteredDomain":
        binary = frozenset((polytope.binary.nonzero()[0] + 1).tolist())
        plain = Domain.of(polytope)
        return MeteredDomain(plain.lower, plain.upper, plain.rows, plain.equality, binary=binary, meter=meter)

    def least_in_box(self, f: Affine) -> Number:
        self.meter.spend(1 + len(f))
        return super().least_in_box(f)
