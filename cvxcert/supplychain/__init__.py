"""Certify supply-chain networks against failures and uncertain demand, in their own names.

>>> import cvxcert as cc
>>> from cvxcert import supplychain as sc
>>> model = sc.lost_demand(sc.Network.example())
>>> cc.certify(model.problem, model.link_failures(at_most=1), threshold=0).holds
True
"""

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.model import Model, lost_demand, total_cost, utilization
from cvxcert.supplychain.networks.network import Network
from cvxcert.supplychain.plans.augmentation import Plan, augment
from cvxcert.supplychain.plans.sweeps import cost_by_failures, worst_by_failures
from cvxcert.supplychain.plots.charts import plot_plan, plot_progress, plot_worst_cases
from cvxcert.supplychain.plots.network import plot_network
from cvxcert.supplychain.plots.tree import plot_search_tree
from cvxcert.supplychain.reports.report import Report

__all__ = [
    "InputError",
    "Model",
    "Network",
    "Plan",
    "Report",
    "augment",
    "cost_by_failures",
    "lost_demand",
    "plot_network",
    "plot_plan",
    "plot_progress",
    "plot_search_tree",
    "plot_worst_cases",
    "total_cost",
    "utilization",
    "worst_by_failures",
]
