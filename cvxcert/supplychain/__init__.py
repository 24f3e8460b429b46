"""Certify supply-chain networks."""

from cvxcert.supplychain.model import Model, lost_demand, utilization
from cvxcert.supplychain.network import Network

__all__ = ["Model", "Network", "lost_demand", "utilization"]
