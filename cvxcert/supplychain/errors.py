"""The refusal of a table."""

from cvxcert import CvxcertError


class InputError(CvxcertError, ValueError):
    """A file, table or graph is wrong or ambiguous. The message gives the place and the cause.

    Examples
    --------
    >>> from cvxcert import supplychain as sc
    >>> sc.Network.from_frames({"from": ["S"], "to": ["R"], "capacity": ["ten"]}, {"R": 5})
    Traceback (most recent call last):
    cvxcert.supplychain.errors.InputError: the links table, row 1, column 'capacity': 'ten' is not a number...
    """
