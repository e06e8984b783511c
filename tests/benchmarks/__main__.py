"""python -m tests.benchmarks [NAME...] [--quick] prints the tables of docs/performance.md and docs/accuracy.md."""

import compileall
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.benchmarks import accuracy, files, fits, live, windows
from tests.needs import ROOT

ALL = files.files, live.live, live.latency, fits.window, fits.mimo, fits.emulators, files.startup, accuracy.accuracy
ALL += accuracy.no_kernel, accuracy.rates, accuracy.bits, accuracy.pulses, accuracy.resolution, accuracy.lit_rooms
ALL += files.prophesee, fits.cold, windows.fast_lights, windows.ecg, windows.growth
ALL += fits.crowded, fits.simo, fits.compiling
by_name = {benchmark.__name__: benchmark for benchmark in ALL}
names = [word for word in sys.argv[1:] if word != "--quick"] or list(by_name)
if not set(names) <= set(by_name):
    sys.exit(f"the benchmarks are: {', '.join(by_name)}")
for package in ("neurofri_hw", "firmware_sim"):
    compileall.compile_dir(ROOT / package, quiet=1)  # as an install does, and as the peers have been
print("| Work | Measured | Beside |\n|---|---|---|")
for name in names:
    with tempfile.TemporaryDirectory() as folder:
        for row in by_name[name](Path(folder)):
            print(f"| {' | '.join(row)} |", flush=True)
