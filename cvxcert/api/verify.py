"""``verify``: check a certificate. CVXPY is only loaded to read a problem that it is held against."""

import math
import os
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cvxcert.errors import CvxcertError, SetError, UsageError
from cvxcert.proof.certificate import Certificate, Verdict
from cvxcert.proof.checker import check, rejection
from cvxcert.proof.content import Statement
from cvxcert.proof.files import reading, storage
from cvxcert.proof.limits import Refused
from cvxcert.proof.matching import difference

if TYPE_CHECKING:
    import cvxpy as cp

    from cvxcert.sets.base import UncertaintySet


def verify(
    path_or_certificate: "str | os.PathLike[str] | Certificate",
    problem: "cp.Problem | None" = None,
    uncertainty: "UncertaintySet | None" = None,
    *,
    tolerance: float = 1e-6,
    strict: bool = False,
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
        The largest residual, and the most by which the derived bound may be worse than the claimed one,
        relative to ``max(1, abs(claimed))``.
    strict : bool, default False
        If true, a proof that leaves any residual is not valid.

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
    >>> cc.verify(certificate, inner, cc.Box(need, 0, 3), strict=True).bound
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
        statement, proof = reading.read(
            source.document if isinstance(source, Certificate) else storage.load(source)
        )
    except Refused as error:
        return rejection(str(error), sign)
    if problem is not None and uncertainty is not None:
        found = _difference(statement, problem, uncertainty, float(tolerance))
        if found is not None:
            return rejection(f"the certificate is about {found}", sign)
    return check(statement, proof, float(tolerance), strict=bool(strict))


def _difference(
    statement: Statement, problem: "cp.Problem", uncertainty: "UncertaintySet", tolerance: float
) -> str | None:
    from cvxcert.api.instance import read_instance, read_model
    from cvxcert.frontend.backend import as_first_released
    from cvxcert.frontend.model import check_problem
    from cvxcert.sets.base import ProductSet
    from cvxcert.sets.compile import region_of
    from cvxcert.sets.protection import sparing

    check_problem(problem)
    if isinstance(uncertainty, ProductSet):  # a * b is the same set as b * a
        place = {name: position for position, (name, _) in enumerate(statement.parameters)}
        if len(place) == len(statement.parameters) and place.keys() == {
            p.name() for p in uncertainty.parameters
        }:
            uncertainty = ProductSet(
                tuple(sorted(uncertainty.factors, key=lambda f: place[f.parameters[0].name()]))
            )
    # The statement says which Variables are decided, so none is refused here for being integer.
    instance = read_instance(problem, uncertainty, first_stage=problem.variables())
    model = instance.model
    if instance.protection:  # the statement is about the set that its own design leaves
        decided = statement.fixed | statement.design
        spared = instance.protection.spared_by(np.array(list(decided)), np.array(list(decided.values())))
        try:
            region = sparing(instance.region, spared)
        except SetError:
            return "a design that leaves the set empty"
        return difference(statement, model.lp, model.sign, model.integer, region, tolerance)
    found = difference(statement, model.lp, model.sign, model.integer, instance.region, tolerance)
    if found is not None:
        with as_first_released(), suppress(CvxcertError):
            differs = difference(statement, model.lp, model.sign, model.integer, statement.region, tolerance)
            if differs and model.may_have_read_as(statement.lp.tensor, statement.fixed):
                model = read_model(problem, uncertainty.parameters)
            if not difference(
                statement, model.lp, model.sign, model.integer, region_of(uncertainty), tolerance
            ):
                return None
    return found
