"""The polytope of ``a & b``, from those of its operands."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcert.engine.settings import Settings
from cvxcert.errors import SetError
from cvxcert.frontend.model import entry_names
from cvxcert.model.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse, stack
from cvxcert.model.region import Polytope, point_list
from cvxcert.uncertainty.geometry import maximise_linear
from cvxcert.uncertainty.sets.ranges.bounding import with_finite_bounds


def intersected(operands: Iterable[Polytope], parameters: Sequence[cp.Parameter], title: str) -> Polytope:
    """The scenarios that are in all ``operands``, whose images hold the entries of ``parameters``."""
    # The first keeps its coordinates. They should be discrete if any are, and else the hardest to replace.
    first, *others = sorted(
        operands, key=lambda p: (not p.is_discrete, not _is_list(p), len(_replaceable(p, p)[0]))
    )
    entries = [name for p in parameters for name in entry_names(p.name(), p.shape)]
    both = with_finite_bounds(reduce(lambda a, b: _joined(a, b, entries), others, first), title)
    if not _is_list(first):
        return both
    if not (points := list(_listed_points(both, np.isin(both.names, first.names)))):
        raise SetError(f"{title} is empty: none of its listed points is in all the sets.")
    return point_list(np.array(points), parameters[0].name(), binary=True)


def _is_list(polytope: Polytope) -> bool:
    return polytope.is_point_list and bool(polytope.binary.all())


def _replaceable(kept: Polytope, other: Polytope) -> tuple[Ints, Ints]:
    """The Parameter entries that each equal one coordinate of ``other`` that can be replaced; and those."""
    image = other.image
    lone = np.flatnonzero(np.diff(image.indptr) == 1)
    column, slope = image.indices[image.indptr[lone]].astype(np.intp), image.data[image.indptr[lone]]
    is_plain = np.append(False, ~other.cause) & (np.bincount(image.indices, minlength=other.size + 1) == 1)
    for ball in other.balls:
        is_plain[ball.terms[1] + 1] = False
    is_fractional = np.append(False, ~kept.binary)[kept.image.indices] | (kept.image.data % 1 != 0)
    may_be_fractional = np.isin(lone, entry_rows(kept.image)[is_fractional])
    stays_whole = ~np.append(False, other.binary)[column] | ~may_be_fractional
    chosen = is_plain[column] & (slope == 1) & stays_whole
    return lone[chosen], column[chosen] - 1


def _joined(kept: Polytope, other: Polytope, entry_names: list[str]) -> Polytope:
    """``kept``, with the coordinates of ``other`` put in where they can be, and else as helpers tied by equalities."""
    entries, replaced = _replaceable(kept, other)
    helpers = np.setdiff1d(np.arange(other.size), replaced)
    width = 1 + kept.size + len(helpers)
    widen = sp.eye_array(kept.size + 1, width, format="csr")
    image = sp.csr_array(kept.image @ widen)
    places = np.r_[0, helpers + 1], np.r_[0, 1 + kept.size + np.arange(len(helpers))]
    change = sparse(*places, 1.0, (other.size + 1, width))
    change += sparse(replaced + 1, entries, 1.0, (other.size + 1, len(entry_names))) @ image

    tied = np.setdiff1d(np.arange(len(entry_names)), entries)
    parts: list[tuple[Sparse, Bools | bool, Sequence[str]]] = [
        (kept.rows @ widen, kept.equality, kept.row_names),
        (other.rows @ change, other.equality, other.row_names),
        (image[tied] - other.image[tied] @ change, True, [f"{entry_names[e]}.in_both" for e in tied]),
    ]
    least, greatest = kept.range_of(kept.image[entries])
    for sign, side, limit, reach in ((1, "lower", other.lower, least), (-1, "upper", other.upper, greatest)):
        cuts = np.isfinite(limit[replaced]) & ~(sign * reach >= sign * limit[replaced])
        k = replaced[cuts]
        rows = sign * (change[k + 1] - sparse(np.arange(len(k)), 0, limit[k], (len(k), width)))
        parts.append((rows, False, [f"{entry_names[e]}.{side}" for e in entries[cuts]]))
    rows = stack([rows for rows, _, _ in parts])
    rows.eliminate_zeros()
    taken = set(kept.names)
    return Polytope(
        lower=np.r_[kept.lower, other.lower[helpers]],
        upper=np.r_[kept.upper, other.upper[helpers]],
        binary=np.r_[kept.binary, other.binary[helpers]],
        rows=rows.sorted_indices(),
        equality=np.concatenate([np.broadcast_to(equality, len(names)) for _, equality, names in parts]),
        image=image.sorted_indices(),
        names=(*kept.names, *(other.names[k] + "'" * (other.names[k] in taken) for k in helpers)),
        row_names=tuple(name for _, _, names in parts for name in names),
        cause=np.r_[kept.cause, other.cause[helpers]],
        balls=(*(b.substitute(widen) for b in kept.balls), *(b.substitute(change) for b in other.balls)),
    )


def _listed_points(both: Polytope, is_weight: Bools) -> Iterator[Floats]:
    """The scenario of each weight that can be 1. All weights are 0 where the only possible one was folded away."""
    for k in [*np.flatnonzero(is_weight), -1]:
        z = np.where(is_weight, np.arange(both.size) == k, both.lower)
        fixed, has_helpers = both.within(z, np.where(is_weight, z, both.upper)), not is_weight.all()
        if both.contains(z) or (has_helpers and maximise_linear(fixed, 0 * z, Settings()) is not None):
            yield both.scenario(z)
