"""The cache, the word that it is compiling, and the shortcuts through Numba, each in a process of its own."""

import json
import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from neurofri_hw.core import compiling
from tests.needs import ROOT

pytestmark = pytest.mark.skipif(not compiling.SHORTCUTS, reason="this Numba is later than any that was tried")

CALLEE = "from neurofri_hw.core.compiling import inlined\nSTEP = {}\n@inlined\ndef moved(x):\n    return x {} STEP\n"
CALLER = """
import callee
from callee import moved
from neurofri_hw.core.compiling import compiled

@compiled
def twice(x):
    return {0}({0}(x))

print(twice(10), len(twice.stats.cache_hits))
"""
DECODE = """
import json, sys
import neurofri_hw as nf
print(json.dumps([result.delays_s for result in nf.decode(sys.argv[1], sys.argv[2])]))
"""
# A function of ours and one of the user's, in a folder where Numba cannot keep them.
OURS_AND_THEIRS = """
import sys, numba
if "later" in sys.argv:
    numba.version_info = numba.version_info._replace(short=(99, 0))
from neurofri_hw.cli.console import show_log
from neurofri_hw.core import compiling, private_folder
private_folder.TEMPORARY_FOLDERS = ()
if "command" in sys.argv:
    show_log(False)

def ours(x):
    return x + 1

ours.__module__ = "neurofri_hw.core"
ours, theirs = compiling.compiled(ours), numba.njit(lambda x: x + 2)
print(ours(1), ours(1.0), theirs(1), repr(numba.config.CACHE_DIR))
"""


def python(*words, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"} | environment
    return subprocess.check_output([sys.executable, *words], text=True, env=environment)


@pytest.mark.parametrize("name", ["moved", "callee.moved"])
def test_cached_code_is_used_until_a_callee_or_a_constant_changes_in_another_file(tmp_path, name):
    (tmp_path / "caller.py").write_text(CALLER.format(name))
    said = []
    for step, sign in ((1, "+"), (1, "+"), (2, "+"), (2, "-")):
        (tmp_path / "callee.py").write_text(CALLEE.format(step, sign))
        said.append(python(tmp_path / "caller.py").split())
    assert said == [["12", "0"], ["12", "1"], ["14", "0"], ["6", "0"]]


@compiling.subroutine
def rest_of(pair):
    return pair[0][1:]


@compiling.subroutine
def clear_first(values):
    if not len(values):
        raise ValueError  # a second way out keeps LLVM from pruning its caller's counts
    values[0] = 0


@compiling.subroutine
def clear_the_rest(pair):
    for first in range(1, len(pair[0])):
        clear_first(pair[0][first:])


def uncached(function):
    return numba.njit(pipeline_class=compiling.numba_shortcuts.Compiler, **compiling.OPTIONS)(function)


def test_a_view_that_is_returned_keeps_its_array_alive():
    rest = uncached(lambda count: rest_of((np.empty(count), 0)))(5)
    assert rest.base is not None and rest.base.refcount == 1


def test_a_subroutine_is_its_callers_own_and_borrows_its_arrays():
    function, values = uncached(lambda values: clear_the_rest((values, 0))), np.ones(3)
    function(values)
    (code,) = function.inspect_llvm().values()
    (header, body), *copies = re.findall(r"^define ([^\n]*?clear_the_rest)(.*?)^}", code, re.MULTILINE | re.DOTALL)
    assert list(values) == [1, 0, 0] and not copies and header.startswith("internal") and "NRT_" not in body


def said_in_a_read_only_install(folder, temporary, *words):
    """A file in the place of a folder stops root too."""
    (folder / "script.py").write_text(OURS_AND_THEIRS)
    (blocked := folder / "__pycache__").touch()
    environment = {"PYTHONPATH": ROOT, "HOME": blocked, "TMPDIR": temporary, "PYTHONDONTWRITEBYTECODE": "1"}
    ran = subprocess.run(
        [sys.executable, folder / "script.py", *words], env=environment, capture_output=True, text=True
    )
    assert ran.stdout == "2 2.0 3 ''\n", ran.stderr
    return ran.stderr


@pytest.mark.skipif(os.name != "posix", reason="a private folder needs POSIX owners")
@pytest.mark.parametrize("way", ["command", pytest.param("later", marks=pytest.mark.slow)])
def test_a_read_only_install_compiles_once_and_says_so_once(tmp_path, way):
    first, second = (said_in_a_read_only_install(tmp_path, tmp_path, way) for _ in range(2))
    assert first.removeprefix("note: ") == f"{compiling.COMPILING}\n" and second == ""
    assert first.startswith("note: ") == (way == "command")
    assert any((tmp_path / f"neurofri-hw-{os.geteuid()}").rglob("*.nbc"))


def test_the_emulators_loops_are_kept_too_where_numba_has_no_folder(tmp_path):
    script = """
import numba.core.caching
numba.core.caching.CacheImpl._locator_classes = [numba.core.caching.UserProvidedCacheLocator]
from neurofri_hw.acquire.emulation import UNCACHED
print(*(function.stats.cache_path for function in UNCACHED), sep="\\n")
"""
    paths = python("-c", script, TMPDIR=str(tmp_path), NUMBA_CACHE_DIR="").split()
    assert paths and all(path.startswith(str(tmp_path)) for path in paths)


def test_with_no_folder_at_all_it_says_that_every_run_will_compile(tmp_path):
    (said,) = said_in_a_read_only_install(tmp_path, tmp_path / "missing").splitlines()
    assert "every run" in said and "NUMBA_CACHE_DIR" in said


@pytest.mark.slow
def test_a_second_run_of_a_camera_compiles_nothing_and_imports_no_compiler(tmp_path):
    rig, recording = ROOT / "rigs" / "davis-led-simo.toml", tmp_path / "camera.aedat4"
    python("-m", "neurofri_hw", "record", "emu:", "--rig", rig, "-o", recording)
    script = DECODE + 'print(sorted({"numba.np.arraymath", "scipy.linalg"} & set(sys.modules)))'
    runs = [python("-c", script, recording, rig, OPENBLAS_NUM_THREADS="1") for _ in range(2)]
    assert runs[1].endswith("\n[]\n")


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["pwm-lamp", "davis-led-simo"])
def test_a_later_numba_goes_the_plain_way_to_the_same_delays(tmp_path, rig):
    later = "import numba; numba.version_info = numba.version_info._replace(short=(99, 0))"
    plain = f'{later}{DECODE}assert "neurofri_hw.core.numba_shortcuts" not in sys.modules'
    given = "emu:", ROOT / "rigs" / f"{rig}.toml"
    ours, theirs = python("-c", DECODE, *given), python("-c", plain, *given, NUMBA_CACHE_DIR=str(tmp_path))
    ours, theirs = (np.concatenate(json.loads(text)) for text in (ours, theirs))
    assert len(ours) > 20 and ours == pytest.approx(theirs, abs=1e-9)
