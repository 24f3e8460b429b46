"""``verify``: check a certificate. CVXPY is only loaded to read a problem that it is compared with."""

import math
import os
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cvxcert.checker.certificate import Certificate, Verdict
from cvxcert.checker.check import check, rejection
from cvxcert.checker.format import reading, storage
from cvxcert.checker.limits import Refused
from cvxcert.errors import UsageError
from cvxcert.model.tolerances import NOISE, TOLERANCE

if TYPE_CHECKING:
    import cvxpy as cp

    from cvxcert.uncertainty.sets.base import UncertaintySet


def verify(
    path_or_certificate: "str | os.PathLike[str] | Certificate",
    problem: "cp.Problem | None" = None,
    uncertainty: "UncertaintySet | None" = None,
    *,
    tolerance: float = TOLERANCE,
    strict: bool = True,
) -> Verdict:
    """Derive a certificate's bound anew, in exact arithmetic and with no solver.

    Parameters
    ----------
    path_or_certificate : str, os.PathLike or Certificate
        A file that ``Certificate.save`` wrote, gzipped or not, or a result's ``certificate``.
    problem : cvxpy.Problem, optional
        With ``uncertainty``, also check that the proof is about this problem. Otherwise the verdict is
        about the LP and the set in the certificate.
    uncertainty : UncertaintySet, optional
        The certificate's set must contain it. Bounds that its constraints imply are proved again; a solver
        only suggests the multipliers for that.
    tolerance : float, default 1e-6
        The most by which the derived bound may be worse than the claimed one. It is relative, and near 0 it
        follows the objective's own scale, as in `certify`.
    strict : bool, default True
        Only a proof for the LP as given is valid. If false, so is one for the LP with its rows loosened by up to
        ``tolerance``, which is then also absolute for bounds below 1. That guarantees nothing of the LP as given.

    Returns
    -------
    Verdict
        Anything wrong inside the certificate gives an invalid verdict, whose ``reason`` names the cause.

    Raises
    ------
    CertificateError
        If the file cannot be opened.
    UsageError
        If an argument has the wrong type, or only one of ``problem`` and ``uncertainty`` is given.
    ModelError, SetError
        If ``problem`` or ``uncertainty`` is one that ``certify`` would refuse.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(name="need"), cp.Variable()
    >>> inner = cp.Problem(cp.Minimize(buy), [buy >= need])
    >>> certificate = cc.certify(inner, cc.Box(need, 0, 3)).certificate
    >>> cc.verify(certificate, inner, cc.Box(need, 0, 3)).bound
    3.0
    >>> cc.verify(certificate, inner, cc.Box(need, 0, 4)).reason
    'The certificate is about another set: the range of need differs.'
    """
    source = path_or_certificate
    if source is None:
        raise UsageError("There is no certificate to verify: ask for a bound that has one, with proof=True.")
    if not isinstance(source, Certificate | str | bytes | os.PathLike):
        raise UsageError(f"verify takes a path or a result's .certificate, not {type(source).__name__}.")
    if (problem is None) != (uncertainty is None):
        raise UsageError("verify takes problem and uncertainty together, or neither.")
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise UsageError(f"tolerance must be a finite number, 0 or more, not {tolerance!r}.")
    if not isinstance(strict, bool | np.bool_):
        raise UsageError(f"strict must be True or False, not {strict!r}.")
    sign = -1.0 if getattr(getattr(problem, "objective", None), "NAME", "") == "maximize" else 1.0
    try:
        document = source.document if isinstance(source, Certificate) else storage.load(source)
        statement, proof = reading.read(document)
        if problem is not None and uncertainty is not None:
            from cvxcert.api.matching import matched

            # This much rounding is allowed where fixed values were put in.
            rounding = 0.0 if strict else max(float(tolerance), 10 * NOISE)
            statement, proof = matched(statement, proof, problem, uncertainty, rounding)
    except Refused as error:
        return rejection(str(error), sign)
    return check(statement, proof, float(tolerance), strict=bool(strict))
