"""The layers of docs/architecture.md."""

import re
import subprocess
import sys

import pytest

from tests.needs import ROOT

BASE = {"errors", "events", "source", "dv_packets", "ahead"}
MAY_IMPORT = {
    "firmware_sim": set(),
    "neurofri_hw/fri": {"fri", "errors"},
    "neurofri_hw/devices": {"devices", *BASE},
    "neurofri_hw/recordings": {"recordings", *BASE},
    "neurofri_hw/stream": {"stream", "fri", "results", *BASE},
    "neurofri_hw/report": {"report", "results", "errors"},
    "neurofri_hw/rig": {"rig", "stream", "fri", "results", "devices", "recordings", *BASE},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    text = "".join(path.read_text("utf-8") for path in (ROOT / folder).glob("*.py"))
    assert set(re.findall(r"(?:from|import) neurofri_hw(?:\.| import )(\w+)", text)) <= MAY_IMPORT[folder]


def test_the_command_line_loads_nothing_heavy_before_it_runs():
    code = "import sys, neurofri_hw.cli; print(*{'numba', 'scipy', 'matplotlib', 'dv_processing'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
