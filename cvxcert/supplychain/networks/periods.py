"""Rows and columns of a history that are no periods, told by their numbers and the look of their labels.

Words for 'total' differ by language, but a total is the sum of its neighbours in any. A sum can also be chance,
so what is refused needs a label unlike the others, or numbers that chance does not explain. The rest gets a note.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from cvxcert.supplychain.errors import InputError
from cvxcert.supplychain.files.cells import is_total
from cvxcert.supplychain.files.headers import words_of
from cvxcert.supplychain.graph import Floats
from cvxcert.supplychain.tolerances import ACCURACY
from cvxcert.supplychain.wording import listing

_CALENDAR = (
    "january february march april may june july august september october november december "
    "januar februar marz mrz maerz mai juni juli oktober dezember janvier fevrier mars avril juin juillet aout "
    "septembre octobre novembre decembre enero febrero marzo abril mayo junio julio agosto septiembre octubre "
    "noviembre diciembre gennaio febbraio aprile maggio giugno luglio settembre ottobre dicembre janeiro "
    "fevereiro marco maio junho julho setembro outubro novembro dezembro januari februari maart mrt mei augustus "
    "monday tuesday wednesday thursday friday saturday sunday"
)
_CALENDAR_WORDS = {word[:length] for word in _CALENDAR.split() for length in range(3, len(word) + 1)}
_ATTRIBUTES = re.compile(
    "(post|postal|zip|area|store|customer)?(code|id)|zip|plz|postleitzahl|codepostal|codigopostal|phone|"
    "lat|latitude|lon|lng|longitude|population|price|capacity"
)
_TOTAL_ERROR = 0.005  # by which a total of rounded figures may miss their sum
_OUT_OF_SCALE = 10, 50  # times a node's usual demand: under an odd label, and where no label is odd


def check_periods(
    points: Floats, labels: Sequence[str], refusal: Callable[[int, str], InputError]
) -> list[str]:
    """Raise the `refusal` of the first row of `points` that is no period, and return notes on doubtful ones."""
    shapes = [_shape(label) for label in labels]
    usual, count = Counter(shapes).most_common(1)[0]
    dated = count > 1 and "#" in usual  # most labels are dates, months or numbers, written alike
    remedy = "Remove it, or label it like the others if it is a period."
    doubts = []
    for at, (label, shape) in enumerate(zip(labels, shapes, strict=True)):
        name = repr(label) if label else "this"
        if is_total(label) or _ATTRIBUTES.fullmatch("".join(words_of(label))):
            raise refusal(at, f"{name} is no period. Remove it.")
        is_odd = (dated and shape != usual) or (not label and bool(usual))
        is_free = not dated and bool(label)  # among labels such as 'low' and 'high'
        terms = _summed(points, at, _TOTAL_ERROR if is_odd else ACCURACY, in_runs=is_odd or is_free)
        is_suspect = shape != usual or not dated
        if terms is not None and (is_odd or (is_suspect and _is_no_chance(terms, is_free))):
            cause = f"{name} is the sum of {len(terms)} other periods, so it is no period."
            raise refusal(at, f"{cause} {remedy}")
        if (is_odd or is_free) and _scale(points, at) >= _OUT_OF_SCALE[not is_odd]:
            raise refusal(at, f"the numbers of {name} are out of all scale with the other periods'. {remedy}")
        if terms is not None:
            which = repr(label) if label else f"number {at + 1}"
            cause = f"{which} was read as a period, but is the sum of {len(terms)} others."
            doubts.append(f"Check the history: {cause}")
    if odd := [repr(label) for label, shape in zip(labels, shapes, strict=True) if dated and shape != usual]:
        doubts.append(f"Read as periods of the history, though labelled unlike the rest: {listing(odd)}.")
    return doubts[-3:]


def _shape(label: str) -> str:
    """The pattern of a label: 'May 3, 2031' is '#m # ##'."""

    def mark(part: str) -> str:
        if part.isdecimal():
            return "##" if len(part) == 4 else "#"
        return "#m" if "".join(words_of(part)) in _CALENDAR_WORDS else part

    return " ".join(map(mark, re.findall(r"\d+|[^\W\d_]+", label.casefold())))


def _summed(points: Floats, at: int, tolerance: float, in_runs: bool) -> Floats | None:
    """The periods that add up to this one: all the others, or else a run that ends or starts beside it."""
    target = points[at]
    if not target.any():
        return None
    candidates = []
    if in_runs:
        for side in (points[max(0, at - 400) : at][::-1], points[at + 1 : at + 401]):
            misses = abs(side.sum(axis=1).cumsum() - target.sum())
            candidates += [side[: misses.argmin() + 1]] if len(side) else []
    first = int(np.argmax(target))  # one node is enough to rule out nearly every period
    if np.isclose(points[:, first].sum(), 2 * target[first], rtol=tolerance, atol=0):
        candidates.insert(0, np.delete(points, at, axis=0))
    fits = (t for t in candidates if np.allclose(t.sum(axis=0), target, rtol=tolerance, atol=0))
    return next((terms for terms in fits if terms.any(axis=1).sum() > 1), None)


def _is_no_chance(terms: Floats, is_labelled: bool) -> bool:
    """Whether `terms` are too many or too unlike to add up to another period by chance.

    Made-up scenarios such as 10, 20 and 30 do add up, but they are few, and are multiples of each other.
    """
    moving = terms[:, (terms > 0).all(axis=0)]
    many, unlike = len(np.unique(moving, axis=0)) > 2, bool(moving.size and np.linalg.matrix_rank(moving) > 1)
    return (many or unlike) if is_labelled else (many and unlike)


def _scale(points: Floats, at: int) -> float:
    """How many times its usual demand the typical node has in this period."""
    others = np.delete(points[max(0, at - 50) : at + 51], min(at, 50), axis=0)
    ratios = [
        value / np.median(column[column > 0])
        for value, column in zip(points[at, :20], others.T[:20], strict=True)
        if np.count_nonzero(column) > 1
    ]
    return float(np.median(ratios)) if ratios else 1.0
