"""What some tests need beyond the package. A newcomer's run skips them; in CI a lack is a failure."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CASES = ROOT.parent / "shared" / "cases"


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def program(name, package=None):
    need(shutil.which(name), f"{name} (Debian's {package or name})")
    return shutil.which(name)


def case(name):
    need(CASES.is_dir(), "the reference recordings in ../shared")
    return CASES / name
