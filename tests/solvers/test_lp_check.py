"""The check of a solver's answer against the LP's own numbers."""

import numpy as np

from cvxcert.recourse.lp.check import Candidate, DataRanges, NumericLP


def test_noise_in_a_multiplier_is_removed_and_a_real_error_is_not():
    """Minimise a subject to a >= 1 and b == 0, with b free. The multipliers are 1 and 0."""
    both, zeros, free = np.arange(2), np.zeros(2), np.full(2, np.inf)
    first = np.array([1.0, 0.0])
    lp = NumericLP(
        both, both, np.ones(2), first, first == 0, first, 0.0, -free, free, 1.0, zeros, np.zeros((2, 2))
    )
    ranges = DataRanges.of(lp)
    noisy = Candidate(lp, first, np.array([1.0, 1e-12]))
    assert not noisy.is_accurate(ranges)
    assert noisy.if_accurate(ranges).y.tolist() == [1, 0]
    assert Candidate(lp, first, np.array([1.0, 1e-6])).if_accurate(ranges) is None
