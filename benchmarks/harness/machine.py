"""The hardware and the versions that figures were measured on."""

import hashlib
import os
import platform
import re
import subprocess
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import cvxcert

_BENCHMARKS = Path(__file__).parents[1]
_EXAMPLES = _BENCHMARKS.parent / "examples"
_PACKAGES = ("cvxcert", "cvxpy", "highspy", "numpy", "scipy", "pyscipopt", "gurobipy", "rsome", "dask")


def describe() -> str:
    return f"{_platform()} Commit {commit()}."


@cache
def code() -> str:
    """A digest of the machine, the packages' versions and the sources, committed or not."""
    return _digest([Path(cvxcert.__file__).parent, _BENCHMARKS, _EXAMPLES], "**/*.py")


@cache
def baseline_code() -> str:
    """The same, but of the sources only the models, their sizes and the textbook's methods."""
    folders = [_BENCHMARKS / name for name in ("textbook", "models", "families")]
    return _digest([*folders, _EXAMPLES], "*.py") + _digest([_BENCHMARKS], "*_cases.py")


def _digest(folders: list[Path], pattern: str) -> str:
    digest = hashlib.sha256(_platform().encode())
    for folder in folders:
        for path in sorted(folder.glob(pattern)):
            digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _platform() -> str:
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    hardware = f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"
    return f"{hardware}. {', '.join(versions)}."


@cache
def commit() -> str:
    command = ["git", "rev-parse", "--short", "HEAD"]
    with suppress(OSError, subprocess.CalledProcessError):
        here = Path(__file__).parent
        return subprocess.check_output(command, cwd=here, text=True, stderr=subprocess.DEVNULL).strip()
    return "unknown"


def _processor() -> str:
    with suppress(OSError):
        if match := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return match[1]
    return platform.machine()
