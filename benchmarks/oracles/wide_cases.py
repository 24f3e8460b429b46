"""Seeded families of small models whose data is as wide as users write it, each with its exact values.

Costs of 0 and 0.01 stand beside penalties of 1e6, capacities run from 1 to 1e7, and big-Ms reach 1e6.
``wide_case(seed)`` takes ``FAMILIES`` in turn, and ``wide_case(seed, ["sourcing"])`` only those named.
``ALL_FAMILIES`` adds objectives from 1e-12 to 1e9 times those, nearly parallel rows, totals up to 1e12, and the sets
that only one route takes.
"""

import itertools

import numpy as np

import cvxcert as cc
from benchmarks.oracles.exact_lp import rational
from benchmarks.oracles.wide_model import DesignCase, Model, subsets


class Data:
    """Random numbers with few digits."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def count(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, least, most):
        return float(f"{least * (most / least) ** self.rng.random():.{self.pick(1, 2, 3, 5)}g}")

    def cost(self):
        return self.pick(0, 0, 0.01, 0.01, 0.03, 1, self.between(0.01, 100))

    def penalty(self):
        return self.pick(1e6, self.between(1e4, 1e6), self.between(1e2, 1e6))

    def amount(self, most=1e7):
        return round(self.between(1, most))

    def near(self, amount):
        return round(amount * self.pick(0.5, 1, 1.2, 2, 3), 1)

    def capacity(self, amount):
        return self.pick(self.near(amount), self.near(amount), self.amount(), 1e7)

    def big_m(self):
        return self.pick(1e3, 1e4, 1e5, 1e6, 1e6)

    def demands(self, size):
        most = self.pick(1e2, 1e5, 1e7)
        return [self.amount(most) for _ in range(size)]

    def priced(self, variables, price):
        return sum(price() * variable for variable in variables)


def _sourcing(m, data, demands, limit, sizes=None, may_lose=True):
    """Two suppliers for each customer. ``limit(link, size)`` is a link's capacity. Returns the cost."""
    ship = m.nonneg(2 * len(demands), "ship")
    short = m.nonneg(len(demands), "short") if may_lose else [0] * len(demands)
    for i, (demand, size) in enumerate(zip(demands, sizes or demands, strict=True)):
        for link in (2 * i, 2 * i + 1):
            m.at_most(ship[link], limit(link, size))
        m.equals(ship[2 * i] + ship[2 * i + 1] + short[i], demand)
    return data.priced(ship, data.cost) + data.priced(short, data.penalty)


def sourcing(data, fees=(0, 0)):
    m, demands = Model(), data.demands(data.count(2, 4))
    failed = m.binary(2 * len(demands), 1 if fees[0] else data.count(1, 2))
    cost = _sourcing(m, data, demands, lambda link, size: data.near(2 * size) * (1 - failed[link]))
    return m.case(cost + (sum(m.binary(*fees, name="fee")) if fees[0] else 0))


def sourcing_with_fees(data):
    return sourcing(data, data.pick((3, 1), (4, 2), (4, 2), (7, 2)))


def _layers(m, data, demands):
    """Sources, one or two layers of hubs, and customers. Returns the flows, what each customer gets, failures."""
    sizes = [1, *(data.count(2, 3) for _ in range(data.count(1, 2))), len(demands)]
    links = []
    for layer, (tails, heads) in enumerate(itertools.pairwise(sizes)):
        for head in range(heads):
            links += [((layer, t), (layer + 1, head)) for t in data.rng.permutation(tails)[:2].tolist()]
    flow = m.nonneg(len(links), "flow")

    def through(node, end):
        return sum(f for f, link in zip(flow, links, strict=True) if link[end] == node)

    for layer in range(1, len(sizes) - 1):
        for hub in range(sizes[layer]):
            m.equals(through((layer, hub), 1), through((layer, hub), 0))
    failed = m.binary(len(links), data.count(1, 2) if len(links) <= 9 else 1)
    return flow, [through((len(sizes) - 1, i), 1) for i in range(len(demands))], failed


def _network(data, cost, penalty, sign=1):
    m, demands = Model(), data.demands(data.count(2, 3))
    flow, received, failed = _layers(m, data, demands)
    short = m.nonneg(len(demands), "short")
    for f, down in zip(flow, failed, strict=True):
        m.at_most(f, data.capacity(data.pick(sum(demands), *demands)) * (1 - down))
    for got, lost, demand in zip(received, short, demands, strict=True):
        m.equals(got + lost, demand)
    revenue = data.priced(received, lambda: data.between(0.1, 1e3)) if sign < 0 else 0
    return m.case(data.priced(flow, cost) + data.priced(short, penalty) - revenue, sign)


def lost_demand(data):
    return _network(data, lambda: 0, lambda: 1)


def network_with_costs(data):
    return _network(data, data.cost, data.penalty)


def profit(data):
    return _network(data, data.cost, data.penalty, sign=-1)


def utilization(data):
    m, demands = Model(), data.demands(data.count(2, 3))
    flow, received, failed = _layers(m, data, demands)
    (load,) = m.variable(1, "load", nonneg=data.pick(True, False))
    for f, down in zip(flow, failed, strict=True):
        m.at_most(f, data.capacity(data.pick(sum(demands), *demands)) * (1 - down) * load)
    for got, demand in zip(received, demands, strict=True):
        m.equals(got, demand)
    return m.case(load)


def big_m_switches(data):
    m, demands = Model(), [data.amount(1e3) for _ in range(data.count(1, 3))]
    failed, on = m.binary(2 * len(demands), data.count(1, 2)), m.nonneg(2 * len(demands), "on")
    for switch, down in zip(on, failed, strict=True):
        m.at_most(switch, 1 - down)
    cost = _sourcing(m, data, demands, lambda link, _: data.big_m() * on[link])
    return m.case(cost + data.pick(0, 1) * data.priced(on, data.cost))


def _grid(data, big_m):
    """A DC power flow on a tree with a few more lines, so that failures make islands."""
    m, buses = Model(), data.count(3, 4)
    lines = [(data.count(0, i - 1), i) for i in range(1, buses)]
    lines += [tuple(data.rng.permutation(buses)[:2].tolist()) for _ in range(data.count(1, 2))]
    failed, loads = m.binary(len(lines), data.count(1, 2)), [data.amount(1e4) for _ in range(buses)]
    flow, angle = m.variable(len(lines), "flow"), m.variable(buses, "angle")
    make, shed = m.nonneg(2, "make"), m.nonneg(buses, "shed")
    m.equals(angle[0], 0)
    for f, (a, b), down in zip(flow, lines, failed, strict=True):
        limit, drop = data.capacity(max(loads)) * (1 - down), data.between(1, 1e3) * (angle[a] - angle[b])
        for side in (1, -1):
            m.at_most(side * f, limit)
            if big_m:
                m.at_most(side * (f - drop), big_m * down)
        if not big_m:
            m.equals(f, (1 - down) * drop)
    for bus in range(buses):
        inflow = sum(((b == bus) - (a == bus)) * f for f, (a, b) in zip(flow, lines, strict=True))
        m.equals(inflow + shed[bus] + (make[bus] if bus < 2 else 0), loads[bus])
        m.at_most(shed[bus], loads[bus])
    for plant in make:
        m.at_most(plant, data.capacity(sum(loads)))
    return m.case(data.priced(make, data.cost) + data.priced(shed, data.penalty))


def big_m_pairs(data):
    return _grid(data, data.big_m())


def dc_grid(data):
    return _grid(data, None)


def failures_that_help(data):
    """A link that works must carry its contracted minimum, and a customer that fails needs nothing."""
    m, demands = Model(), data.demands(data.count(2, 3))
    n = len(demands)
    failed = m.binary(2 * n, 2)
    ship, short, waste = m.nonneg(n, "ship"), m.nonneg(n, "short"), m.nonneg(n, "waste")
    for i, demand in enumerate(demands):
        least, most = sorted([data.near(demand), data.capacity(demand)])
        m.at_most(least * (1 - failed[i]), ship[i])
        m.at_most(ship[i], most * (1 - failed[i]))
        m.equals(ship[i] + short[i] - waste[i], demand * (1 - failed[n + i]))
    return m.case(
        data.priced(ship, data.cost) + data.priced(short + waste, data.pick(data.cost, data.penalty))
    )


def bill_of_materials(data):
    m, demands = Model(), [data.amount(1e4) for _ in range(2)]
    failed, buy = m.binary(6, data.count(1, 2)), m.nonneg(6, "buy")
    parts, make, short = m.nonneg(2, "parts"), m.nonneg(2, "make"), m.nonneg(2, "short")

    def used(users):
        return data.priced(users, lambda: data.pick(0, 0.001, 0.05, 1, 1, 4, 250, 1000))

    for material in range(3):
        m.at_most(used(parts), buy[2 * material] + buy[2 * material + 1])
    for bought, down in zip(buy, failed, strict=True):
        m.at_most(bought, data.capacity(data.amount()) * (1 - down))
    for i, demand in enumerate(demands):
        m.at_most(used(make), parts[i])
        m.equals(make[i] + short[i], demand)
    return m.case(data.priced(buy + parts + make, data.cost) + data.priced(short, data.penalty))


def _uncertain_demand(data, kind):
    m, nominal = Model(), np.array(data.demands(data.count(2, 4)), float)
    rise = np.array([data.pick(1, round(data.near(size))) for size in nominal], float)
    if kind == "box":
        demands = m.box(nominal, nominal + rise, "demand")
    elif kind == "budget":
        budget = data.count(1, 2)
        points = nominal + rise * subsets(len(rise), budget)
        demands = m.uncertain("demand", points, lambda p: cc.Budget(p, nominal, rise, budget, direction="up"))
    else:
        points = np.array([[data.near(size) for size in nominal] for _ in range(data.count(2, 6))], float)
        demands = m.uncertain("demand", points, lambda p: cc.Hull(p, points))
    failed = m.binary(2, 1) if data.pick(True, False) else [0, 0]
    plants, n = [data.capacity(nominal.sum()) * (1 - down) for down in failed], len(demands)
    ship, short = m.nonneg(2 * n, "ship"), m.nonneg(n, "short")
    for side, plant in enumerate(plants):
        m.at_most(sum(ship[side::2]), plant)
    for i, demand in enumerate(demands):
        m.at_most(demand, ship[2 * i] + ship[2 * i + 1] + short[i])
    return m.case(data.priced(ship, data.cost) + data.priced(short, data.penalty))


def demand_box(data):
    return _uncertain_demand(data, "box")


def demand_budget(data):
    return _uncertain_demand(data, "budget")


def demand_hull(data):
    return _uncertain_demand(data, "hull")


def uncertain_costs(data):
    m, demands, is_discrete = Model(), data.demands(2), data.pick(True, True, False)
    tariff = m.binary(4, data.count(1, 2), "tariff") if is_discrete else m.box([0, 0], [1, 1], "tariff", 5)
    ship, short = m.nonneg(4, "ship"), m.nonneg(2, "short")
    for i, demand in enumerate(demands):
        m.equals(ship[2 * i] + ship[2 * i + 1] + short[i], demand)
        m.at_most(ship[i] + ship[2 + i], data.capacity(sum(demands)))
    shares = tariff if is_discrete else [tariff[0], 1 - tariff[0], tariff[1], 1 - tariff[1]]
    extra = data.priced(
        [t * s for t, s in zip(shares, ship, strict=True)], data.pick(data.cost, data.penalty)
    )
    return m.case(data.priced(ship, data.cost) + extra + data.priced(short, data.penalty), 1, is_discrete)


def uncertain_yields(data):
    """Continuous entries in the matrix, so a grid bounds the worst case from below only."""
    m, demands = Model(), data.demands(2)
    share = m.box([data.pick(0, 0.01, 0.5), data.pick(0.001, 0.9)], [1, 1], "share", 5)
    make, short = m.nonneg(3, "make"), m.nonneg(2, "short")
    for plant in make:
        m.at_most(plant, data.capacity(sum(demands)))
    m.at_most(demands[0], share[0] * make[0] + share[1] * make[1] + short[0])
    m.at_most(demands[1], (1 - share[0]) * make[0] + data.pick(1, share[1]) * make[2] + short[1])
    return m.case(data.priced(make, data.cost) + data.priced(short, data.penalty), is_complete=False)


def no_recourse(data):
    """Demand must be met, and the spare capacity may fall short of it by a single unit."""
    m, demands = Model(), data.demands(data.count(2, 3))
    failed = m.binary(2 * len(demands), data.pick(1, 1, 1, 2))

    def limit(link, size):
        return data.pick(size - 1, size, size, size + 1, 2 * size, 2 * size, 1e7, 1e7) * (1 - failed[link])

    return m.case(_sourcing(m, data, demands, limit, may_lose=False), data.pick(1, -1))


FAMILIES = {
    family.__name__: family
    for family in (
        sourcing, sourcing_with_fees, lost_demand, network_with_costs, profit, utilization, big_m_switches,
        big_m_pairs, dc_grid, failures_that_help, bill_of_materials, demand_box, demand_budget, demand_hull,
        uncertain_costs, uncertain_yields, no_recourse,
    )
}  # fmt: skip


def _of_any_family(data):
    return data.pick(*FAMILIES.values())(data)


def tiny_objective(data):
    case = _of_any_family(data)
    return case.respelt(case.cost_times(10.0 ** -data.count(4, 12)))


def huge_objective(data):
    case = _of_any_family(data)
    return case.respelt(case.cost_times(10.0 ** data.count(3, 9)))


def behind_a_helper(data):
    case = _of_any_family(data)
    cost = case.cost_times(10.0 ** data.pick(-12, -9, -9, -6, 6, 9))
    return case.respelt(cost, hidden=list(cost))


def beside_a_penalty(data):
    """Only the costs of running shrink, and they may stand in a helper row. Some scenarios pay no penalty."""
    case = data.pick(sourcing, network_with_costs, big_m_switches, dc_grid, demand_budget)(data)
    factor, cost = rational(10.0 ** -data.count(2, 6)), case.exact.cost
    small = {term: c * factor for term, c in cost.items() if c < 100}
    return case.respelt(cost | small, hidden=data.pick((), list(small), list(cost)))


def nearly_parallel_rows(data):
    """A blend whose purities differ from 1 by a trace, so that each specification is nearly the balance."""
    m, n, trace = Model(), data.count(4, 6), 10.0 ** -data.count(3, 7)
    failed, mix, (short,) = m.binary(n, 2), m.nonneg(n, "mix"), m.nonneg(1, "short")
    need = data.amount(1e4) + 10
    for used, down in zip(mix, failed, strict=True):
        m.at_most(used, data.near(need / 3) * (1 - down))
    m.equals(sum(mix) + short, need)
    for _ in range(data.count(1, 2)):
        pure = data.priced(mix, lambda: 1 - trace * data.count(0, 200) / 100)
        m.at_most((1 - trace * data.count(70, 100) / 100) * (need - short), pure)
    return m.case(data.priced(mix, data.cost) + data.pick(10, data.penalty()) * short)


def large_totals(data):
    """After the worst failure, the capacity meets the need exactly, or is a few pieces over or short."""
    m, n, size = Model(), data.count(3, 5), 10 ** data.count(7, 12)
    failed, make = m.binary(n, 1), m.nonneg(n, "make")
    limits = [size + data.pick(0, 0, 1, data.amount(size)) for _ in range(n)]
    for made, limit, down in zip(make, limits, failed, strict=True):
        m.at_most(made, limit * (1 - down))
    short = data.pick(0, 1) * m.nonneg(1, "short")[0]
    need = sum(limits) - max(limits) + data.pick(-1, 0, 0, 1, 1, 50)
    data.pick(m.at_most, m.equals)(need, sum(make) + short)
    return m.case(data.pick(0, 0, 1) * data.priced(make, data.cost) + data.pick(1, data.penalty()) * short)


def periods(data, hours=4):
    """One of two plants may fail in each hour, and a store ties the hours."""
    m, size, price = Model(), data.amount(1e5), data.penalty()
    make, short, kept = m.nonneg(2 * hours, "make"), m.nonneg(hours, "short"), m.nonneg(hours, "kept")
    for t in range(hours):
        for plant, down in zip(make[2 * t : 2 * t + 2], m.binary(2, 1, f"failed{t}"), strict=True):
            m.at_most(plant, data.near(size) * (1 - down))
        m.equals(
            sum(make[2 * t : 2 * t + 2]) + short[t] + (kept[t - 1] if t else 0) - kept[t], data.near(size)
        )
        m.at_most(kept[t], data.near(size / 4))
    return m.case(data.priced(make + kept, data.cost) + price * sum(short))


def listed_yields(data):
    """A list of yields, times failures."""
    m, demands = Model(), data.demands(2)
    points = np.array([[data.between(0.001, 1) for _ in demands] for _ in range(data.count(2, 4))])
    shares = m.uncertain("share", points, lambda p: cc.Scenarios(p, points), True)
    failed, ship, short = m.binary(4, data.count(1, 2)), m.nonneg(4, "ship"), m.nonneg(2, "short")
    for i, demand in enumerate(demands):
        for link in (2 * i, 2 * i + 1):
            m.at_most(ship[link], data.capacity(demand) * (1 - failed[link]))
        m.at_most(demand, shares[i] * ship[2 * i] + ship[2 * i + 1] + short[i])
    return m.case(data.priced(ship, data.cost) + data.priced(short, data.penalty))


ALL_FAMILIES = FAMILIES | {
    family.__name__: family
    for family in (
        tiny_objective, huge_objective, behind_a_helper, beside_a_penalty, nearly_parallel_rows, large_totals,
        periods, listed_yields,
    )
}  # fmt: skip


def family_of(seed, families=FAMILIES):
    return list(families)[seed % len(families)]


def wide_case(seed, families=FAMILIES):
    return ALL_FAMILIES[family_of(seed, families)](Data(seed))


def wide_design(seed):
    """Open plants and size them, before one of them fails."""
    data, m = Data(seed), Model()
    plants, demands = data.count(2, 3), [data.amount(1e5) for _ in range(data.count(1, 2))]
    opened, size = m.variable(plants, "opened", boolean=True), m.nonneg(plants, "size")
    ship, short = m.nonneg(plants * len(demands), "ship"), m.nonneg(len(demands), "short")
    for plant, down in enumerate(m.binary(plants, 1)):
        m.at_most(size[plant], data.big_m() * opened[plant])
        m.at_most(sum(ship[plant::plants]), (1 - down) * size[plant])
    for i, demand in enumerate(demands):
        m.equals(sum(ship[i * plants : (i + 1) * plants]) + short[i], demand)
    building = data.priced(opened, lambda: data.amount(1e6)) + data.priced(size, data.cost)
    return DesignCase(m.case(building + data.priced(ship, data.cost) + data.priced(short, data.penalty)))
