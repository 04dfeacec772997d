"""The release of Firedrake whose insides we know. Nothing here loads it."""

import importlib.metadata
import re
import warnings

TESTED_FIREDRAKE = "2026.10"


def release_of(version: str) -> list[int]:
    """Year and month. What follows them only mends faults."""
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def warn_of_another_firedrake() -> None:
    try:
        version = importlib.metadata.version("firedrake")
    except importlib.metadata.PackageNotFoundError:
        return
    found, tested = release_of(version), release_of(TESTED_FIREDRAKE)
    if found != tested:
        verdict = "too old" if found < tested else "untested"
        message = f"Firedrake {version} is {verdict}: asi_firedrake supports {TESTED_FIREDRAKE}"
        # With no file to quote from, Python prints one line and not two.
        warnings.warn_explicit(message, RuntimeWarning, "asi_firedrake", 0)
