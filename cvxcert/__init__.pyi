from .api.certify import certify
from .api.design import design
from .api.dual import Dual, dual
from .api.evaluate import evaluate
from .api.expectation import expectation
from .api.policy import policy
from .api.probability import probability
from .api.reformulations import Relaxation, linearize, rlt
from .api.results.common import Design, Progress, Result, SearchTree, Status, TreeNode, Violation
from .api.results.policy import Policy
from .api.results.risk import Expectation, LikelyViolation, Risk
from .api.studies.explain import Explanation, explain
from .api.studies.margin import Margin, margin
from .api.studies.rank import Ranking, rank
from .api.studies.sweep import Sweep, sweep
from .api.verify import verify
from .api.violations import search_tree, violations, worst
from .checker.certificate import Certificate, Verdict
from .errors import (
    CertificateError,
    CvxcertError,
    ModelError,
    SetError,
    SizeError,
    SolverError,
    TimeLimitError,
    UsageError,
)
from .frontend.values import Scenario
from .uncertainty.distributions.ambiguity import CVaR, Wasserstein
from .uncertainty.distributions.base import Distribution
from .uncertainty.distributions.discrete import Independent, Weighted
from .uncertainty.sets.base import UncertaintySet
from .uncertainty.sets.constrained import Polyhedron
from .uncertainty.sets.failures import Binary, Groups
from .uncertainty.sets.intervals import Box, Budget, Ellipsoid
from .uncertainty.sets.points import Hull, Scenarios

__version__: str
__all__ = [
    "Binary",
    "Box",
    "Budget",
    "CVaR",
    "Certificate",
    "CertificateError",
    "CvxcertError",
    "Design",
    "Distribution",
    "Dual",
    "Ellipsoid",
    "Expectation",
    "Explanation",
    "Groups",
    "Hull",
    "Independent",
    "LikelyViolation",
    "Margin",
    "ModelError",
    "Policy",
    "Polyhedron",
    "Progress",
    "Ranking",
    "Relaxation",
    "Result",
    "Risk",
    "Scenario",
    "Scenarios",
    "SearchTree",
    "SetError",
    "SizeError",
    "SolverError",
    "Status",
    "Sweep",
    "TimeLimitError",
    "TreeNode",
    "UncertaintySet",
    "UsageError",
    "Verdict",
    "Violation",
    "Wasserstein",
    "Weighted",
    "certify",
    "design",
    "dual",
    "evaluate",
    "expectation",
    "explain",
    "linearize",
    "margin",
    "policy",
    "probability",
    "rank",
    "rlt",
    "search_tree",
    "sweep",
    "verify",
    "violations",
    "worst",
]  # fmt: skip
