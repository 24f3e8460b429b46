"""A certificate, and the checker's answer."""

import os
from dataclasses import dataclass
from typing import Any

from cvxcert.checker.format import storage
from cvxcert.engine.display import Displayed, Summary


@dataclass(frozen=True, repr=False)
class Certificate:
    """The proof of a bound, for ``verify`` to check. It comes from a result's ``certificate``.

    Parameters
    ----------
    document : dict
        The JSON that ``save`` writes: the LP, the set, the bound and its proof. See docs/certificate-format.md.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable()
    >>> cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3)).certificate
    Certificate(method='enumerate', bound=3.0)
    """

    document: dict[str, Any]

    def __repr__(self) -> str:
        return f"Certificate(method={self.document['proof']['method']!r}, bound={self.document['bound']!r})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one JSON file, gzipped if its name ends in ``.gz``. A failure leaves ``path`` as it was.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, or to replace.

        Raises
        ------
        CertificateError
            If the file cannot be written, or would be past the limits within which it can be read.
        UsageError
            If ``path`` is no path.

        Examples
        --------
        >>> import pathlib, tempfile, cvxpy as cp, cvxcert as cc
        >>> need, buy = cp.Parameter(), cp.Variable()
        >>> result = cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.certificate.save(path := pathlib.Path(folder, "proof.json.gz"))
        ...     cc.verify(path).bound
        3.0
        """
        storage.save(self.document, path)


@dataclass(frozen=True)
class Verdict(Displayed):
    """What the checker found. It is true if it is ``valid``.

    Attributes
    ----------
    valid : bool
        Whether the proof holds, and gives the claimed bound within ``verify``'s tolerance.
    bound : float
        The bound that the checker derived, rounded outwards. It is infinite unless ``valid``.
    residual : float
        0 if ``strict``. Otherwise the bound is proved for the LP with each row loosened by at most this,
        and not for the LP as given.
    strict : bool
        Whether the bound is proved for the LP as given. It differs from ``valid`` only under ``strict=False``.
    reason : str
        A sentence on what is proved, or on why the certificate is invalid.

    Examples
    --------
    >>> import cvxpy as cp, cvxcert as cc
    >>> need, buy = cp.Parameter(), cp.Variable()
    >>> cc.verify(cc.certify(cp.Problem(cp.Minimize(buy), [buy >= need]), cc.Box(need, 0, 3)).certificate)
    Verdict(valid=True, bound=3.0, residual=0.0, strict=True, reason='The bound is proved in exact arithmetic.')
    """

    valid: bool
    bound: float
    residual: float
    strict: bool
    reason: str

    def __bool__(self) -> bool:
        return self.valid

    def _summary(self) -> Summary:
        if not self.valid:
            return Summary("The certificate is not valid.", [self.reason])
        basis = "proof" if self.strict else f"numerical, with rows loosened by at most {self.residual:.3g}"
        headline = f"The certificate is valid, with the bound {self.bound:.7g}."
        return Summary(headline, [self.reason], {"basis": basis})
