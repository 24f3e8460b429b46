"""The models of `examples/` and `models/` at their papers' sizes, each with an interval around its true value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness.measurement import Answer
from benchmarks.models import (
    control,
    dispatch,
    expansion,
    feeder,
    gas_power,
    median,
    netlib,
    project,
    secure_dispatch,
    sites,
    static,
    survivable,
)
from benchmarks.textbook import designs, duals, loops
from examples import (
    economic_dispatch,
    facility_location,
    line_hardening,
    lot_sizing,
    path_interdiction,
    power_outages,
    power_outages_published,
    risk_exposure,
    time_to_survive,
    traffic_failures,
    traffic_hose,
    uncertain_yields,
    unit_commitment,
)
from examples.grids import read_grid

_UNKNOWN = (-math.inf, math.inf)


@dataclass(frozen=True)
class FieldCase:
    draw: Callable[
        ..., Any
    ]  # gives the data: from `seed=` if it is random, from `folder=` if it has a `file`
    model: Callable[[Any], tuple[Any, ...]]  # gives the arguments of certify or design
    competitor: Callable[[Any, float], Answer] | None = None  # a program written by hand for this model
    known: tuple[float, float] = _UNKNOWN  # for the seed 0
    is_random: bool = True
    is_design: bool = False
    file: Path | None = None  # under --data

    def data(self, seed: int, folder: Path | None) -> Any:
        if self.file is not None:
            return self.draw(folder=folder / self.file.parent)
        return self.draw(seed=seed) if self.is_random else self.draw()

    def known_for(self, seed: int) -> tuple[float, float]:
        return _UNKNOWN if seed and self.is_random else self.known


def _outages(grid: str, k: int, known: tuple[float, float] = _UNKNOWN, big_m: bool = False) -> FieldCase:
    model, loop = partial(power_outages.model, outages=k, big_m=big_m), partial(loops.outages, failures=k)
    return FieldCase(partial(read_grid, f"pglib_opf_{grid}"), model, loop, known, is_random=False)


def _published(grid: str, k: int, known: tuple[float, float]) -> FieldCase:
    name, model = f"v18_{grid}__api", partial(power_outages_published.model, outages=k)
    loop, file = partial(loops.published_outages, failures=k), Path("power", f"{name}.m")
    return FieldCase(partial(read_grid, name), model, loop, known, is_random=False, file=file)


def _location(count: int, known: tuple[float, float]) -> FieldCase:
    draw = partial(facility_location.random_market, count)
    return FieldCase(draw, facility_location.model, designs.location, known, is_design=True)


def _hardening(model: Callable[..., tuple[Any, ...]]) -> FieldCase:
    draw, loop = (
        partial(read_grid, "pglib_opf_case24_ieee_rts"),
        partial(loops.hardening, failures=3, budget=3),
    )
    return FieldCase(
        draw, partial(model, outages=3, budget=3), loop, _exactly(180), is_random=False, is_design=True
    )


def _alone(
    draw: Callable[..., Any], model: Callable[..., tuple[Any, ...]], known: tuple[float, float], **sizes: Any
) -> FieldCase:
    """A worst case on random data, with no program of its own."""
    return FieldCase(draw, partial(model, **sizes), None, known)


def _design(
    draw: Callable[..., Any], model: Callable[..., tuple[Any, ...]], known: tuple[float, float], **sizes: Any
) -> FieldCase:
    """A design on random data, with no program of its own."""
    return FieldCase(draw, partial(model, **sizes), None, known, is_design=True)


def _dispatch(grid: str, budget: int, value: float, angles: bool = False) -> FieldCase:
    draw, model = (
        partial(read_grid, f"pglib_opf_{grid}"),
        partial(dispatch.model, budget=budget, angles=angles),
    )
    return FieldCase(draw, model, None, _exactly(value), is_random=False)


def _secure(listed: int | None, value: float) -> FieldCase:
    draw, model = secure_dispatch.read_snapshot, partial(secure_dispatch.model, listed=listed)
    file = Path("power", "scigrid", "buses.csv")
    return FieldCase(draw, model, None, _exactly(value), is_random=False, is_design=True, file=file)


def _static(name: str, value: float) -> FieldCase:
    file = Path("netlib", f"{name}.mps")
    draw = partial(_read_mps, file.name)
    return FieldCase(draw, static.model, None, _exactly(value), is_random=False, is_design=True, file=file)


def _read_mps(name: str, folder: Path) -> netlib.MpsData:
    return netlib.read_data(folder / name)


def _day(seed: int) -> economic_dispatch.Day:
    return economic_dispatch.random_day(read_grid("pglib_opf_case24_ieee_rts"), seed=seed)


def _exactly(value: float) -> tuple[float, float]:
    return value, value


def _transportation(market: facility_location.Market) -> tuple[Any, ...]:
    return facility_location.transportation(market, market.even_sizes)


# The known intervals come from programs written for one model each, such as a loop over every scenario or a dual
# MILP. That of expansion6 is from an earlier run of cvxcert. The upper end of feeder_siting rests on a guessed big M.
CASES = {
    "grid118_k3": _outages("case118_ieee", 3, _exactly(523.430216)),
    "grid118_k2_big_m": _outages("case118_ieee", 2, _exactly(328.71633), big_m=True),
    "grid300_k2": _outages("case300_ieee", 2, _exactly(1328.11416)),
    "published24_k5": _published("case24_ieee_rts", 5, _exactly(14.2067)),
    "published240_k2": _published("case240_pserc", 2, _exactly(219.193919)),
    "exposure_k3": FieldCase(
        risk_exposure.random_bill,
        partial(risk_exposure.model, failures=3),
        partial(loops.exposure, failures=3),
        _exactly(5712.13659),
    ),
    "survival_k3": FieldCase(
        risk_exposure.random_bill,
        partial(time_to_survive.model, failures=3),
        partial(loops.survival, failures=3),
        _exactly(0.45027466),
    ),
    "backbone20_k3": FieldCase(
        partial(traffic_failures.random_backbone, 20),
        partial(traffic_failures.model, failures=3),
        partial(loops.link_failures, failures=3),
        _exactly(0.869751419),
    ),
    "hose12": FieldCase(
        partial(traffic_failures.random_backbone, 12),
        traffic_hose.model,
        duals.hose,
        (0.353466182, 0.373996699),
    ),
    "delay20_k10": FieldCase(
        partial(path_interdiction.random_roads, 20),
        partial(path_interdiction.model, budget=10),
        partial(duals.interdiction, budget=10),
        (49, 51.6722754),
    ),
    "yields10": FieldCase(
        partial(uncertain_yields.random_plants, 10),
        partial(uncertain_yields.model, budget=5),
        partial(duals.yields, budget=5),
        _exactly(3028.15645),
    ),
    "dispatch24": FieldCase(_day, economic_dispatch.model, duals.dispatch, (780437.587, 792329.666)),
    "transport30": FieldCase(
        partial(facility_location.random_market, 30),
        _transportation,
        duals.transportation,
        _exactly(724462.49),
    ),
    "feeder_k6": _alone(feeder.random_weights, feeder.model, _exactly(7996.666667), outages=6),
    "gas_power_2": _alone(gas_power.random_system, gas_power.model, _exactly(3563.75473), budget=2),
    "gas_power_3": _alone(gas_power.random_system, gas_power.model, _exactly(4916.78408), budget=3),
    "median_r8": _alone(median.random_costs, median.model, _exactly(139309.416341), attacks=8),
    "makespan120": _alone(project.random_project, project.model, _exactly(165), budget=5),
    "control12": FieldCase(
        control.oscillating_masses,
        partial(control.model, horizon=10),
        known=_exactly(-0.652528462),
        is_random=False,
    ),
    "factors57": _dispatch("case57_ieee", 3, 36750.3384),
    "factors118": _dispatch("case118_ieee", 2, 94447.8492),
    "backbone60_k1": _alone(
        partial(traffic_failures.random_backbone, 60),
        traffic_failures.model,
        _exactly(0.487656489),
        failures=1,
    ),
    "location20": _location(20, _exactly(963538.879)),
    "location30": _location(30, (1024046.25, 1114387.62)),
    "harden24": _hardening(line_hardening.model_with_big_m),
    "harden24_in_set": _hardening(line_hardening.model),
    "lot_sizing20": FieldCase(
        partial(lot_sizing.random_distances, 20),
        lot_sizing.model,
        designs.lot_sizing,
        (2196.95127, 2200.57161),
        is_design=True,
    ),
    "commitment24": FieldCase(
        _day, unit_commitment.model, designs.commitment, (434791.417, 503863.35), is_design=True
    ),
    "feeder_siting": _design(
        feeder.random_weights, feeder.siting, (1744, 3170), outages=3, hardened=4, generators=3
    ),
    "fortified_median": _design(
        median.random_costs, median.fortification, _exactly(76851.371502), attacks=4, budget=4
    ),
    "crashing120": _design(project.random_project, project.crashing, _exactly(144.184293), budget=5),
    "expansion6": _design(expansion.random_profiles, expansion.model, (143195.279, 280254.367), budget=2),
    "survivable50": _design(survivable.random_topology, survivable.model, _exactly(703145.722), cuts=1),
    "sites15_k2": _design(sites.random_candidates, sites.model, _exactly(1467686.26679), failures=2),
    "secure_2": _secure(2, 339758.4578),
    "secure_all": _secure(None, 11008002.5075),
    "static_80bau3b": _static("80bau3b", 983738.3557),
}

# These run only when named. A published load shed is a scenario's, to two decimals, and bounds nothing from above.
FURTHER_CASES = {
    "grid118_k2": _outages("case118_ieee", 2, _exactly(328.71633)),
    "factors118_angles": _dispatch("case118_ieee", 2, 94447.8492, angles=True),
    "grid2000_k2": _outages("case2000_goc", 2),
    "published240_k3": _published("case240_pserc", 3, (331.79, math.inf)),
    "published240_k4": _published("case240_pserc", 4, (418.88, math.inf)),
}
ALL_CASES = CASES | FURTHER_CASES
