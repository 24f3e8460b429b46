"""A JSON document in a file, gzipped or not, within the limits."""

import gzip
import io
import json
import os
import re
import secrets
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cvxcert.errors import CertificateError, UsageError
from cvxcert.proof.limits import MAX_BYTES, MAX_COMMAS, MAX_DIGITS, MAX_LISTS, MAX_NESTING, MAX_NODES, Refused

_GZIP = b"\x1f\x8b"
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_BRACKETS_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))


def save(document: dict[str, Any], path: Any) -> None:
    """Write beside ``path`` and rename, so that ``path`` never holds a part."""
    given = _path(path)
    data = json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    try:
        _check_limits(_read_within_limit(io.BytesIO(data), "the file's size"))
    except Refused as error:
        raise CertificateError(f"{given} was not written, since it could not be read: {error}.") from None
    if given.name.lower().endswith(".gz"):
        data = gzip.compress(data, compresslevel=6, mtime=0)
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
            data = _read_within_limit(file, "the file's size")
    except (OSError, ValueError) as error:
        raise CertificateError(f"{given} cannot be opened: {_cause(error)}.") from error
    if data.startswith(_GZIP):
        data = _unpacked(data)
    try:
        text = data.decode(json.detect_encoding(data))
        _check_limits(text.encode())
        return json.loads(text, parse_constant=_refuse_constant, object_pairs_hook=_object)
    except UnicodeError:
        raise Refused("the file is not JSON: it is not text in UTF-8") from None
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


def _read_within_limit(file: io.BufferedIOBase, what: str) -> bytes:
    """Stop as soon as the bytes, or the items in them, are too many."""
    parts, size, commas = [], 0, _CommaCounter()
    while part := file.read(2**20):
        parts.append(part)
        size += len(part)
        if size > MAX_BYTES:
            raise Refused(f"{what} is over the limit of {MAX_BYTES >> 20} MiB")
        if not parts[0].startswith(_GZIP) and commas.after(part) > MAX_COMMAS:
            raise Refused(f"{what} is over the limit of {MAX_COMMAS:,} numbers and other items")
    return b"".join(parts)


class _CommaCounter:
    """Counts the commas outside strings, in JSON that arrives in parts."""

    count, in_string, escape = 0, False, b""

    def after(self, part: bytes) -> int:
        part = (self.escape + part).replace(b"\\\\", b"").replace(b'\\"', b"")
        pieces = part.split(b'"')
        self.count += b"".join(pieces[self.in_string :: 2]).count(b",")
        self.in_string ^= len(pieces) % 2 == 0
        self.escape = b"\\" * part.endswith(b"\\")
        return self.count


def _unpacked(data: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            return _read_within_limit(file, "the file's unpacked size")
    except EOFError:
        raise Refused("the gzip file is cut short") from None
    except (OSError, zlib.error) as error:
        raise Refused(f"the gzip file is damaged ({error})") from None


def _check_limits(data: bytes) -> None:
    """Refuse what would be slow or large to parse, before it is parsed."""
    if len(data) > MAX_BYTES:
        raise Refused(f"the file's size is over the limit of {MAX_BYTES >> 20} MiB")
    if data.count(b'"') > 4 * MAX_LISTS:
        raise Refused(f"the file's size is over the limit of {2 * MAX_LISTS:,} strings")
    if data.count(b'"kind"') > MAX_NODES:
        raise Refused(f"the file's size is over the limit of {MAX_NODES:,} nodes")
    bare = _STRING.sub(b"", data)
    if b"0" * (MAX_DIGITS + 1) in bare.translate(_DIGITS_TO_ZERO):
        raise Refused(f"a number is over the limit of {MAX_DIGITS:,} digits")
    steps = np.frombuffer(bare.translate(_BRACKETS_TO_STEPS, _NOT_BRACKETS), np.int8)
    if steps[: 2 * MAX_LISTS].cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise Refused(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
    if len(steps) > 2 * MAX_LISTS:
        raise Refused(f"the file's size is over the limit of {MAX_LISTS:,} lists and objects")


def _refuse_constant(name: str) -> None:
    raise Refused(f"the file is not valid JSON: {name} is not a finite number")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Readers differ on which of two equal keys counts, so a file could show one LP and prove another."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise Refused("the file is malformed: an object has the same key twice")
    return fields
