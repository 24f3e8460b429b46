"""Time to survive, after Simchi-Levi et al. (2015): the weeks of full demand that are met with k sites down.

The objective multiplies the failures, and the worst case is the least, as this problem maximises.
"""

import cvxpy as cp

import cvxcert as cc
from examples.risk_exposure import BillOfMaterials, random_bill

HORIZON = 52  # weeks


def model(bill: BillOfMaterials, failures: int) -> tuple[cp.Problem, cc.UncertaintySet]:
    down, make = (
        cp.Parameter(len(bill.rate), name="down"),
        cp.Variable(len(bill.rate), nonneg=True, name="make"),
    )
    weeks = cp.Variable(nonneg=True, name="weeks")
    constraints = [
        bill.net_output @ make + bill.stock >= weeks * bill.demand,
        make <= weeks * cp.multiply(bill.rate, 1 - down),
        weeks <= HORIZON,
    ]
    return cp.Problem(cp.Maximize(weeks), constraints), cc.Binary(down, at_most=failures)


if __name__ == "__main__":
    print(cc.certify(*model(random_bill(tiers=(3, 8)), failures=2)))
