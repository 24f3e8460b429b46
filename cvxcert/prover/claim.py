"""All that a certificate is built from, kept until someone asks for one."""

from dataclasses import dataclass

from cvxcert.core.arrays import Floats
from cvxcert.core.lp import ParametricLP
from cvxcert.core.region import Region
from cvxcert.search.evidence import Evidence


@dataclass(frozen=True, eq=False)
class Claim:
    """``lp``, which minimises ``sign`` times the user's objective, is at most ``bound`` all over ``region``."""

    lp: ParametricLP  # over the Parameters' entries, with ``fixed`` already put in
    region: Region
    sign: float
    bound: float
    evidence: Evidence
    scenario: Floats | None  # the Parameters' entries at the worst scenario found
    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # their names and shapes
    fixed: dict[int, float]  # by column
    design: dict[int, float]  # the values of the first-stage columns, which are still in ``lp``
    any_method: bool = (
        False  # the proof may be by another method than the evidence's, if that makes it strict
    )
