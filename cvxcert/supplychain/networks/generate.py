"""Random layered networks, drawn as in Chandra and Kim's experiments."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral

import numpy as np
import pandas as pd

from cvxcert import UsageError

PAPER_SIZES: dict[str, tuple[tuple[int, ...], float]] = {
    "T1": ((4, 3, 2, 2), 1.0),
    "T2": ((6, 5, 6, 4), 1.0),
    "T3": ((7, 3, 4, 7), 1.0),
    "T4": ((5, 2, 3, 9), 1.0),
    "T5": ((9, 10, 12, 8), 0.8),
    "T6": ((10, 3, 10, 15), 0.7),
    "T7": ((11, 6, 9, 17), 0.5),
}


def random_frames(
    sizes: Sequence[int] | str,
    density: float | None,
    capacity: tuple[float, float],
    demand: tuple[float, float],
    seed: int | np.random.Generator | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    usual_density = 1.0
    if isinstance(sizes, str) and sizes in PAPER_SIZES:
        sizes, usual_density = PAPER_SIZES[sizes]
    if not np.iterable(sizes) or len(sizes) < 2 or not all(isinstance(n, Integral) and n > 0 for n in sizes):
        raise UsageError(f"sizes must be 'T1' to 'T7', or two or more counts of nodes, not {sizes!r}.")
    density = usual_density if density is None else density
    if not 0 < density <= 1:
        raise UsageError(f"density must be above 0 and at most 1, not {density!r}.")
    for name, (low, high) in (("capacity", capacity), ("demand", demand)):
        if not 0 <= low <= high < np.inf:
            raise UsageError(f"{name} must be a range (low, high) with 0 <= low <= high.")

    rng = np.random.default_rng(seed)
    inner = ["P", "W"][4 - len(sizes) :] if len(sizes) <= 4 else [f"N{k}_" for k in range(1, len(sizes) - 1)]
    prefixes = zip(["S", *inner, "R"], map(int, sizes), strict=True)
    layers = [[f"{prefix}{number + 1}" for number in range(size)] for prefix, size in prefixes]
    ends = []
    for sources, targets in pairwise(layers):
        present = rng.random((len(sources), len(targets))) < density
        for side in (present, present.T):  # every node gets a link in and a link out
            bare = np.flatnonzero(~side.any(axis=1))
            side[bare, rng.integers(side.shape[1], size=bare.size)] = True
        ends += [(sources[i], targets[j]) for i, j in np.argwhere(present).tolist()]
    links = pd.DataFrame(ends, columns=["source", "target"])
    links["capacity"] = rng.uniform(*capacity, len(ends)).round(3)
    return links, pd.DataFrame({"node": layers[-1], "demand": rng.uniform(*demand, len(layers[-1])).round(3)})
