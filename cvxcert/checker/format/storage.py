"""A JSON document in a file, gzipped or not, within the limits."""

import codecs
import gzip
import io
import json
import os
import re
import secrets
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cvxcert.checker import limits
from cvxcert.checker.limits import Refused
from cvxcert.errors import CertificateError, UsageError

_PART = 2**22  # bytes that are unpacked and checked at a time
_TERM = re.compile(rb'\[ *\d+(?:, *[-+.\deE"]+){1,2} *\],?')  # of a row, a solution or a vertex
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_BRACKETS_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))


def save(document: dict[str, Any], path: Any) -> None:
    """Write beside ``path`` and rename, so that ``path`` never holds a part."""
    given = _path(path)
    data = json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    if given.name.lower().endswith(".gz"):
        data = gzip.compress(data, compresslevel=6, mtime=0)
    try:
        _text_within_limits(io.BufferedReader(io.BytesIO(data)))
    except Refused as error:
        raise CertificateError(f"{given} was not written, since it could not be read: {error}.") from None
    try:
        _replace(Path(os.path.realpath(given)), data)
    except (OSError, ValueError) as error:
        raise CertificateError(f"{given} cannot be written: {_cause(error)}.") from error


def _replace(target: Path, data: bytes) -> None:
    if target.exists() and not target.is_file():
        raise ValueError("it is not a regular file")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # a new file has no mode to keep
                draft.chmod(target.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: Any) -> Any:
    """The document in a file. Bad content raises ``Refused``."""
    given = _path(path)
    try:
        with given.open("rb") as file:
            text = _text_within_limits(file)
    except (OSError, ValueError) as error:
        raise CertificateError(f"{given} cannot be opened: {_cause(error)}.") from error
    try:
        return json.loads(text, parse_constant=_refuse_constant, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        if not text.strip():
            raise Refused("the file is empty") from None
        is_cut = text.lstrip().startswith("{") and not text.rstrip().endswith("}}")
        cause = "cut short, or is not valid JSON" if is_cut else "not valid JSON"
        raise Refused(f"the file is {cause} ({error})") from None


def _path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise UsageError(f"A certificate's path must be a str or a Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _text_within_limits(file: io.BufferedReader) -> str:
    """Read and unpack in parts, and stop at the first part that passes a limit."""
    packed = io.BytesIO(file.read(limits.MAX_BYTES + 1)) if file.peek(2).startswith(b"\x1f\x8b") else None
    source = file if packed is None else gzip.GzipFile(fileobj=packed)
    census, data, decoder, position = _Census(), bytearray(), None, 0
    try:
        while part := source.read(_PART):
            decoder = decoder or codecs.getincrementaldecoder(json.detect_encoding(part))()
            data += (text := decoder.decode(part).encode())
            # One character outside ASCII makes Python take up to four bytes for every other.
            census.width = census.width if text.isascii() else 4
            if census.width * len(data) > limits.MAX_BYTES:
                size = "size" if packed is None else "unpacked size"
                most = limits.MAX_BYTES // census.width >> 20
                raise Refused(f"the file's {size} is over the limit of {most} MiB")
            used, position = (len(part), 0) if packed is None else (packed.tell() - position, packed.tell())
            census.add(text, used)
        return data.decode() + (decoder.decode(b"", final=True) if decoder else "")
    except UnicodeError:
        raise Refused("the file is not JSON: it is not text in UTF-8") from None
    except EOFError:
        raise Refused("the gzip file is cut short") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise Refused(f"the gzip file is damaged ({error})") from None


class _Census:
    """Counts the items of JSON that arrives in parts, to refuse what would be slow or large to parse.

    Deflate passes ``MAX_RATIO`` only where text repeats itself every 128 bytes or less. In a proof, only ``served_by``,
    packed values and the nodes of a tree can. Other items than terms differ from their neighbours, so each takes
    a byte or two even when packed. A packed file is therefore refused if much of it exceeds either rate.
    """

    def __init__(self) -> None:
        self.width, self._counts, self._depth = 1, Counter[str](), 0
        self._in_string, self._escape, self._digits = False, b"", b""

    def add(self, text: bytes, packed_size: int) -> None:
        plain = (self._escape + text).replace(b"\\\\", b"\\ ").replace(b'\\"', b"\\ ")
        self._escape, quotes = b"\\" * plain.endswith(b"\\"), plain.count(b'"')
        pieces = plain.split(b'"')
        bare, strings = b'"'.join(pieces[self._in_string :: 2]), pieces[1 - self._in_string :: 2]
        self._in_string ^= quotes % 2 == 1

        digits = self._digits + bare.translate(_DIGITS_TO_ZERO)
        if b"0" * (limits.MAX_DIGITS + 1) in digits:
            raise Refused(f"a number is over the limit of {limits.MAX_DIGITS:,} digits")
        steps = np.frombuffer(bare.translate(_BRACKETS_TO_STEPS, _NOT_BRACKETS), np.int8)
        if self._depth + steps.cumsum(dtype=np.int32).max(initial=0) > limits.MAX_NESTING:
            raise Refused(f"the nesting is deeper than the limit of {limits.MAX_NESTING} levels")
        self._digits, self._depth = digits[-limits.MAX_DIGITS :], self._depth + int(steps.sum())

        found = {
            "numbers and other items": (bare.count(b","), limits.MAX_COMMAS),
            "lists and objects": (int((steps > 0).sum()), limits.MAX_LISTS),
            "strings": (quotes // 2, 2 * limits.MAX_LISTS),
            "nodes": (text.count(b'"kind"'), limits.MAX_NODES),
        }
        if (allowed := limits.MAX_RATIO * packed_size) < 100 * len(text):
            base64 = sum(len(each) for each in strings if quotes and b"\\" not in each)
            other = _TERM.sub(b"", bare)
            sizes = {b"[": 100, b"{": 200, b'"': 60, b":": -60, b",": 30}  # in memory. Keys are shared
            memory = sum(size * other.count(sign) for sign, size in sizes.items())
            repeated = max(len(text) - base64 - allowed, 0)
            found["bytes that repeat themselves"] = repeated, limits.MAX_BYTES // 12
            found["bytes of memory for items that repeat"] = max(memory - allowed, 0), limits.MAX_BYTES
        for name, (count, most) in found.items():
            self._counts[name] += count
            if self._counts[name] > most:
                raise Refused(f"the file's size is over the limit of {most:,} {name}")


def _refuse_constant(name: str) -> None:
    raise Refused(f"the file is not valid JSON: {name} is not a finite number")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Readers differ on which of two equal keys counts, so a file could show one LP and prove another."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise Refused("the file is malformed: an object has the same key twice")
    return fields
