"""Take typed values out of parsed JSON, or say what is wrong with them."""

import re
import reprlib
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

from cvxcert.checker.limits import MAX_DIGITS, Refused
from cvxcert.checker.rational.numbers import Number

T = TypeVar("T")
Reader = Callable[[Any], T]

_RATIO = re.compile(r"(-?[0-9]+)/(0*+[0-9]+)")


class Malformed(Refused):
    """A value is not what the format asks for. ``place`` grows as the error passes outwards."""

    place = ""

    def __str__(self) -> str:
        return f"the certificate is malformed: {self.place.lstrip('.') or 'the file'} {self.args[0]}"


def expected(what: str, value: Any) -> Malformed:
    return Malformed(f"must be {what}, not {reprlib.repr(value)}")


def field(record: Any, key: str, read: Reader[T]) -> T:
    if type(record) is not dict:
        raise expected("an object", record)
    if key not in record:
        raise Malformed(f'lacks the field "{key}"')
    try:
        return read(record[key])
    except Malformed as error:
        error.place = f".{key}{error.place}"
        raise


def list_of(read: Reader[T], *, at_most: int = sys.maxsize) -> Reader[list[T]]:
    def read_list(items: Any) -> list[T]:
        if type(items) is not list:
            raise expected("a list", items)
        if len(items) > at_most:
            raise Malformed(f"is over the limit of {at_most:,} items")
        values: list[T] = []
        try:
            for item in items:
                values.append(read(item))
        except Malformed as error:
            error.place = f"[{len(values)}]{error.place}"
            raise
        return values

    return read_list


def sparse_of(read_key: Reader[int], read_value: Reader[T]) -> Reader[dict[int, T]]:
    def read_pair(pair: Any) -> tuple[int, T]:
        if type(pair) is not list or len(pair) != 2:
            raise expected("an index and a value", pair)
        return read_key(pair[0]), read_value(pair[1])

    read_pairs = list_of(read_pair)
    return lambda pairs: _without_repeats(read_pairs(pairs))


def triples_of(
    first: Reader[int], second: Reader[int], read_value: Reader[T], what: str = "two indices and a value"
) -> Reader[dict[tuple[int, int], T]]:
    def read_triple(item: Any) -> tuple[tuple[int, int], T]:
        if type(item) is not list or len(item) != 3:
            raise expected(what, item)
        return (first(item[0]), second(item[1])), read_value(item[2])

    read_triples = list_of(read_triple)
    return lambda items: _without_repeats(read_triples(items))


def _without_repeats(pairs: list[tuple[Any, T]]) -> dict[Any, T]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise Malformed("has the same index twice")
    return values


def index_in(start: int = 0, stop: int = 2**31) -> Reader[int]:
    def read_index(value: Any) -> int:
        if type(value) is not int or not start <= value < stop:
            raise expected(f"a whole number from {start} to {stop - 1}", value)
        return value

    return read_index


def one_of(*options: str) -> Reader[str]:
    def read_option(value: Any) -> str:
        if type(value) is not str or value not in options:
            raise expected(f"one of {', '.join(options)}", value)
        return value

    return read_option


def text(value: Any) -> str:
    if type(value) is not str:
        raise expected("text", value)
    return value


def flag(value: Any) -> bool:
    if type(value) is not bool:
        raise expected("true or false", value)
    return value


def double(value: Any) -> float:
    if type(value) not in (float, int) or not abs(value) <= sys.float_info.max:
        raise expected("a finite number", value)
    return float(value)


def rational(value: Any) -> Number:
    if type(value) is int:
        return value
    if type(value) is not str or not (match := _RATIO.fullmatch(value)):
        raise expected('a whole number, or a ratio such as "-3/4"', value)
    if max(len(match[1].lstrip("-")), len(match[2])) > MAX_DIGITS:
        raise Malformed(f"is over the limit of {MAX_DIGITS:,} digits")
    ratio = Fraction(int(match[1]), int(match[2]))
    return ratio.numerator if ratio.denominator == 1 else ratio
