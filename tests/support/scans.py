"""Run ``scan`` on a problem, and compare it with the true value of every scenario."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from cvxcert.api.instance import read_instance
from cvxcert.engine.settings import Settings
from cvxcert.primal.repair.repairer import Repairer, RepairTable
from cvxcert.primal.scanning.scan import scan
from cvxcert.recourse.lp.warm import InnerLP
from cvxcert.uncertainty.vertices.form import QUICK, vertex_reformulation


def inner_and_region(problem, uncertainty):
    instance = read_instance(problem, uncertainty)
    every = np.ones(instance.lp.tensor.shape[2] - 1, bool)
    region = vertex_reformulation(instance.lp, instance.region, every, QUICK, Settings())
    return InnerLP(instance.lp, region.joint.entry_magnitudes()), region


@contextmanager
def repairing(repair=True):
    """Make repair seem to pay from the first scenario on, or never. With ``None`` the scan decides."""
    by_repairer, by_table = Repairer.repair, RepairTable.repair

    def wants_centre(self, cutoff, _):
        return repair and self._aims_lower and cutoff > self._tried and self._build_work < np.inf

    def with_dear_solves(self, flipped, cutoff, _, *rest):
        self._credit = np.inf
        return by_repairer(self, flipped, cutoff, self._build_work / 6, *rest)

    def without_limit(self, flipped, *_):
        self._seen = np.inf
        return by_table(self, flipped, np.inf, np.inf)

    with ExitStack() as patches:
        if repair is not None:
            patches.enter_context(
                patch.multiple(Repairer, wants_centre=wants_centre, repair=with_dear_solves)
            )
            patches.enter_context(patch.object(RepairTable, "repair", without_limit))
        yield


def scanned(inner, region, cutoff, *, only_worst=False, executor=None, repair=True, unit=1.0, **options):
    options |= {"only_worst": only_worst, "executor": executor, "settings": Settings(unit=unit)}
    with repairing(repair):
        return list(scan(inner, region, lambda: cutoff, **options))


def slack(value):
    return 1e-6 * max(1.0, abs(value)) if np.isfinite(value) else 0.0


def assert_finds_all(inner, region, points, values, cutoff, **options):
    """Every scenario above the cutoff is reported with its value. Returns how many others were repaired."""
    batches = scanned(inner, region, cutoff, **options)
    found = np.vstack([region.joint.scenario(batch.points) for batch in batches])
    found_values = np.concatenate([batch.values for batch in batches])
    assert sum(batch.count for batch in batches) >= len(np.unique(points, axis=0))
    assert max(batch.bound for batch in batches) >= values.max() - slack(values.max())
    for point, value in zip(points, values, strict=True):
        matches = found_values[np.isclose(found, point, rtol=1e-12, atol=1e-12).all(axis=1)]
        assert len(matches) or value <= cutoff + slack(cutoff), f"{value} at {point} was served at {cutoff}"
        assert all(match == value or abs(match - value) <= slack(value) for match in matches)
    return sum(batch.repaired for batch in batches)


def watch(monkeypatch, owner, name):
    """The list of what a method returns from now on."""
    results, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: results.append(method(*given)) or results[-1])
    return results
