from .api.certify import certify
from .api.design import design
from .api.dual import Dual, dual
from .api.evaluate import evaluate
from .api.policy import policy
from .api.policy_result import Policy
from .api.probability import probability
from .api.reformulations import Relaxation, linearize, rlt
from .api.verify import verify
from .api.violations import search_tree, violations, worst
from .distributions.base import Distribution
from .distributions.discrete import Independent, Weighted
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
from .proof.certificate import Certificate, Verdict
from .results import Design, Progress, Result, Scenario, SearchTree, Status, TreeNode, Violation
from .risk.results import LikelyViolation, Risk
from .sets.base import UncertaintySet
from .sets.constrained import Polyhedron
from .sets.ellipsoid import Ellipsoid
from .sets.failures import Binary, Groups
from .sets.intervals import Box, Budget
from .sets.points import Hull, Scenarios

__version__: str
__all__ = [
    "Binary", "Box", "Budget", "Certificate", "CertificateError", "CvxcertError", "Design", "Distribution", "Dual",
    "Ellipsoid", "Groups", "Hull", "Independent", "LikelyViolation", "ModelError", "Policy", "Polyhedron", "Progress",
    "Relaxation", "Result", "Risk", "Scenario", "Scenarios", "SearchTree", "SetError", "SizeError", "SolverError",
    "Status", "TimeLimitError", "TreeNode", "UncertaintySet", "UsageError", "Verdict", "Violation", "Weighted",
    "certify", "design", "dual", "evaluate", "linearize", "policy", "probability", "rlt", "search_tree", "verify",
    "violations", "worst",
]  # fmt: skip
