"""Build the certificate of a claim."""

from typing import Any

from cvxcert.search.claim import Claim


def certificate_of(claim: Claim) -> Any:
    raise NotImplementedError
