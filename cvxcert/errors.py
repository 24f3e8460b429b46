"""Every refusal and failure that cvxcert raises."""

import math


class CvxcertError(Exception):
    """The base of every error that cvxcert raises on purpose.

    >>> import cvxcert as cc
    >>> issubclass(cc.ModelError, cc.CvxcertError)
    True
    """


class ModelError(CvxcertError, ValueError):
    """The inner problem is no LP that is affine in the uncertain Parameters.

    >>> import cvxpy as cp, cvxcert as cc
    >>> cc.dual(cp.Problem(cp.Minimize(cp.Variable(integer=True, name="trucks"))))
    Traceback (most recent call last):
    cvxcert.errors.ModelError: Variable trucks is integer...
    """


class SetError(CvxcertError, ValueError):
    """The uncertainty set is malformed, empty or unbounded, or does not fit the problem.

    >>> import cvxpy as cp, cvxcert as cc
    >>> cc.Box(cp.Parameter(name="need"), 2, 1)
    Traceback (most recent call last):
    cvxcert.errors.SetError: The Box over need is empty...
    """


class UsageError(CvxcertError, ValueError):
    """An argument is wrong, or the method asked for cannot serve this problem.

    >>> import cvxpy as cp, cvxcert as cc
    >>> cc.evaluate("a problem", [])
    Traceback (most recent call last):
    cvxcert.errors.UsageError: problem must be a cvxpy.Problem...
    """


class SizeError(CvxcertError):
    """A relaxation would pass its size limit, and was not built.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, y = cp.Parameter(3), cp.Variable(3)
    >>> cc.rlt(cp.Problem(cp.Minimize(cp.sum(y)), [y >= need]), cc.Box(need, 0, 1), max_size=5)
    Traceback (most recent call last):
    cvxcert.errors.SizeError: The RLT would have...
    """


class SolverError(CvxcertError):
    """A solver is missing, or failed, or gave answers that contradict each other.

    >>> import cvxpy as cp, cvxcert as cc
    >>> need, y = cp.Parameter(), cp.Variable()
    >>> cc.certify(cp.Problem(cp.Minimize(y), [y >= need]), cc.Box(need, 0, 1), solver="ABACUS")
    Traceback (most recent call last):
    cvxcert.errors.SolverError: The solver ABACUS is not installed...
    """


class NoVerdictError(SolverError):
    """A solver gave up on numerical grounds. Where the solve was only for a bound, the search goes on without it."""


class UnsolvedError(SolverError):
    """No solver's answer to one scenario passed its check. The optimum there lies in ``[lower, upper]``."""

    def __init__(self, message: str, lower: float = -math.inf, upper: float = math.inf) -> None:
        super().__init__(message)
        self.lower, self.upper = lower, upper


class LicenceError(SolverError):
    """A solver has no licence, or none for a model of this size, so another solver may still take it."""


class TimeLimitError(CvxcertError, TimeoutError):
    """The time limit came before an answer that is only of use when it is whole.

    >>> import cvxpy as cp, cvxcert as cc
    >>> hit, y = cp.Parameter(3), cp.Variable(3)
    >>> inner = cp.Problem(cp.Minimize(cp.sum(y)), [y >= hit])
    >>> cc.worst(inner, cc.Binary(hit), 2, time_limit=1e-9)
    Traceback (most recent call last):
    cvxcert.errors.TimeLimitError: The time limit...
    """


class CertificateError(CvxcertError):
    """A certificate cannot be built, written or opened.

    >>> import cvxcert as cc
    >>> cc.verify("no such file.json")
    Traceback (most recent call last):
    cvxcert.errors.CertificateError: ...
    """
