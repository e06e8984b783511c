"""python -m tests.benchmarks [NAME...] [--quick] prints the tables of docs/performance.md and docs/accuracy.md."""

import compileall
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.benchmarks import accuracy, files, fits, live, windows
from tests.needs import ROOT

SPEED = files.files, files.prophesee, live.live, live.latency, windows.fast_lights, windows.keyed_lights, windows.ecg
SPEED += fits.crowded, fits.simo, fits.mimo, fits.window, fits.cold, fits.widest, fits.emulators, windows.growth
SPEED += files.startup, fits.compiling
ACCURACY = accuracy.accuracy, accuracy.no_kernel, accuracy.rates, accuracy.bits, accuracy.pulses, accuracy.resolution
ACCURACY += (accuracy.lit_rooms,)
by_name = {benchmark.__name__: benchmark for benchmark in SPEED + ACCURACY}
names = [word for word in sys.argv[1:] if word != "--quick"] or list(by_name)
if names == ["speed"]:
    names = [benchmark.__name__ for benchmark in SPEED]
if not set(names) <= set(by_name):
    sys.exit(f"the benchmarks are: {', '.join(by_name)}; or speed, for all those of speed")
for package in ("neurofri_hw", "firmware_sim"):
    compileall.compile_dir(ROOT / package, quiet=1)  # as an install does, and as the peers have been
print("| Work | Measured | Beside |\n|---|---|---|")
for name in names:
    with tempfile.TemporaryDirectory() as folder:
        for row in by_name[name](Path(folder)):
            print(f"| {' | '.join(row)} |", flush=True)
