"""Certified worst cases of CVXPY linear programs over polyhedral, binary and ellipsoidal sets.

Names load on first use, so that the command line and worker processes start without CVXPY.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cvxcert.api.certify import certify
    from cvxcert.api.design import design
    from cvxcert.api.dual import Dual, dual
    from cvxcert.api.evaluate import evaluate
    from cvxcert.api.policy import policy
    from cvxcert.api.policy_result import Policy
    from cvxcert.api.probability import probability
    from cvxcert.api.reformulations import Relaxation, linearize, rlt
    from cvxcert.api.verify import verify
    from cvxcert.api.violations import search_tree, violations, worst
    from cvxcert.distributions.base import Distribution
    from cvxcert.distributions.discrete import Independent, Weighted
    from cvxcert.errors import (
        CertificateError,
        CvxcertError,
        ModelError,
        SetError,
        SizeError,
        SolverError,
        TimeLimitError,
        UsageError,
    )
    from cvxcert.proof.certificate import Certificate, Verdict
    from cvxcert.results import Design, Progress, Result, Scenario, SearchTree, Status, TreeNode, Violation
    from cvxcert.risk.results import LikelyViolation, Risk
    from cvxcert.sets.base import UncertaintySet
    from cvxcert.sets.constrained import Polyhedron
    from cvxcert.sets.ellipsoid import Ellipsoid
    from cvxcert.sets.failures import Binary, Groups
    from cvxcert.sets.intervals import Box, Budget
    from cvxcert.sets.points import Hull, Scenarios

_MODULES = {
    "api.violations": "search_tree violations worst",
    "api.verify": "verify",
    "api.dual": "Dual dual",
    "api.reformulations": "Relaxation linearize rlt",
    "api.design": "design",
    "api.policy": "policy",
    "api.policy_result": "Policy",
    "api.evaluate": "evaluate",
    "api.certify": "certify",
    "api.probability": "probability",
    "distributions.base": "Distribution",
    "distributions.discrete": "Independent Weighted",
    "risk.results": "LikelyViolation Risk",
    "errors": "CertificateError CvxcertError ModelError SetError SizeError SolverError TimeLimitError UsageError",
    "proof.certificate": "Certificate Verdict",
    "results": "Design Progress Result Scenario SearchTree Status TreeNode Violation",
    "sets.base": "UncertaintySet",
    "sets.constrained": "Polyhedron",
    "sets.ellipsoid": "Ellipsoid",
    "sets.failures": "Binary Groups",
    "sets.intervals": "Box Budget",
    "sets.points": "Hull Scenarios",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__version__ = "0.1.0"
__all__ = [
    "Binary", "Box", "Budget", "Certificate", "CertificateError", "CvxcertError", "Design", "Distribution", "Dual",
    "Ellipsoid", "Groups", "Hull", "Independent", "LikelyViolation", "ModelError", "Policy", "Polyhedron", "Progress",
    "Relaxation", "Result", "Risk", "Scenario", "Scenarios", "SearchTree", "SetError", "SizeError", "SolverError",
    "Status", "TimeLimitError", "TreeNode", "UncertaintySet", "UsageError", "Verdict", "Violation", "Weighted",
    "certify", "design", "dual", "evaluate", "linearize", "policy", "probability", "rlt", "search_tree", "verify",
    "violations", "worst",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvxcert' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"cvxcert.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
