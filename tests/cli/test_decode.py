import csv
import io
import json
import os
import signal
import sys
from contextlib import suppress

import numpy as np
import pytest

import neurofri_hw
from neurofri_hw import DeviceError, open_source
from neurofri_hw.core.compiling import COMPILING
from tests.draws import rig_for
from tests.needs import ROOT
from tests.recordings.test_aedat4 import STORED
from tests.streams import DELAYS, read, wait_for

RECORDING = STORED / "recording-1.aedat4"
FIELDS = "window start_s period_s status reason delays_s delay_std_s amplitudes amplitude_std events residual partial"
FIELDS += " delay_noise_s region match unexplained_s bits first_bit_s bit_s data"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def test_the_demo(cli, tmp_path):
    ran = cli("demo", "--plot", "demo.svg")
    assert ran.status == 0 and "true delay" in ran.out and "<svg" in (tmp_path / "demo.svg").read_text("utf-8")


def test_the_three_formats_and_python_agree(cli, tmp_path):
    first = cli("decode", RECORDING, "--format", "jsonl").lines[0]
    assert list(first) == FIELDS.split()
    np.testing.assert_allclose(first["delays_s"], DELAYS, atol=1e-5)
    with neurofri_hw.open_source(RECORDING) as source:
        assert next(neurofri_hw.decode(source)).as_dict() == first
    assert cli("decode", RECORDING, "-o", "out.csv").out == ""
    table = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text())))
    assert [float(row["delay_s"]) for row in table[:5]] == first["delays_s"]
    assert f"{1e3 * first['delays_s'][1]:.4f} +- " in cli("decode", RECORDING).out


def test_info(cli):
    (facts,), events = cli("info", RECORDING, "--json").lines, read(RECORDING)[0]
    wanted = {"format": "AEDAT 4.0", "width": 1, "events": len(events), "on": events.on.sum(), "triggers": 2}
    assert facts.items() >= (wanted | {"first_us": events.t[0], "last_us": events.t[-1], "warnings": []}).items()


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_plots(cli, tmp_path, suffix, magic):
    (tmp_path / "$a_{b$.aedat4").write_bytes(RECORDING.read_bytes())  # not mathematics to typeset
    assert cli("decode", "$a_{b$.aedat4", "--plot", f"plot.{suffix}").status == 0
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(magic)


def test_no_window_decoded_is_status_1_and_still_plots(cli, saved, tmp_path):
    ran = cli("decode", RECORDING, "--rig", saved(rig_for("board", signal={"count": 3})), "--plot", "plot.png")
    assert ran.status == 1 and "signal.count" in ran.err and (tmp_path / "plot.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["decode", "none.aedat4"], "no such file"),
        (["decode", "."], "not an ordinary file"),
        (["decode", "usb:1"], "dv+tcp://HOST:PORT"),
        (["decode", "emu:"], "--rig"),
        (["decode", "board:"], "needs a port"),
        (["decode", RECORDING, "--duration", "soon"], "--duration"),
        (["decode", RECORDING, "--plot", "a.gif"], ".png"),
        (["decode", RECORDING, "-o", "no/such.csv"], "folder"),
        (["decode", RECORDING, "-o", RECORDING], "overwritten"),
        (["record", RECORDING, "-o", RECORDING, "--force"], "the source itself"),
        (["record", RECORDING, "-o", "a.mp4"], ".aedat4 or .csv"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, words):
    cli(*arguments).refused(words)


def test_a_recording_is_not_overwritten_without_force(cli, tmp_path):
    (tmp_path / "a.aedat4").write_text("precious")
    cli("record", RECORDING, "-o", "a.aedat4").refused("--force")
    assert (tmp_path / "a.aedat4").read_text() == "precious"
    assert cli("record", RECORDING, "-o", "a.aedat4", "--force").status == 0


@posix
def test_a_full_disk_keeps_what_was_written(spawn, saved, tmp_path):
    import resource

    read("emu:", rig := rig_for("dvs"))  # compiled code is cached before files are limited
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))}
    process = spawn("record", "emu:", "--rig", saved(rig), "--duration", 60, "-o", "a.aedat4", **limit)
    assert process.wait(120) == 2 and "the disk is full" in process.stderr.read()
    kept, _, warnings = read(tmp_path / "a.aedat4")
    assert len(kept) > 50_000 and "incomplete" in warnings


@posix
@pytest.mark.parametrize("ending", ["ctrl-c", "closed pipe"])
def test_it_ends_cleanly(spawn, saved, ending):
    process = spawn("decode", "emu:", "--rig", saved(rig_for("dvs")), "--duration", "10 h", "--format", "jsonl")
    assert any(json.loads(process.stdout.readline())["status"] == "ok" for _ in range(3))
    if ending == "ctrl-c":
        process.send_signal(signal.SIGINT)
        assert all(json.loads(line) for line in process.stdout)
    process.stdout.close()
    status, said = process.wait(60), process.stderr.read().removeprefix(f"note: {COMPILING}\n")
    assert (status, said[:8]) == (0, "Windows:" if ending == "ctrl-c" else "")


@posix
def test_a_terminal_gets_a_progress_bar_and_the_results_stay_clean(spawn):
    near, far = os.openpty()
    process = spawn("decode", RECORDING, "--format", "jsonl", stderr=far, env=os.environ | {"TERM": "xterm"})
    shown = bytearray()
    wait_for(lambda: shown.extend(os.read(near, 4096)) or b"decoding" in shown)
    assert [json.loads(line)["window"] for line in process.stdout] == [0, 1]
    os.close(near)
    os.close(far)


@pytest.fixture
def many(tmp_path):
    for name in ("a.aedat4", "b.aedat4", "other/a.aedat4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(RECORDING.read_bytes())
    (tmp_path / "bad.aedat4").write_bytes(b"#!AER-DAT4.0\r\n")
    return ["a.aedat4", "bad.aedat4", "b.aedat4", "other/a.aedat4"]


def check_batch(cli, many, tmp_path, *how):
    cli("decode", *many, "-o", "out", *how).refused("bad.aedat4")
    alone = cli("decode", RECORDING, "--format", "jsonl").out
    assert [path.read_text() for path in (tmp_path / "out").glob("*.jsonl")] == [alone] * 3
    (tmp_path / "bad.aedat4").write_bytes(RECORDING.read_bytes())
    (tmp_path / "out" / "b.jsonl").write_text("cut")
    again = cli("decode", *many, "-o", "out", *how)
    assert (again.status, again.out.count("skipped")) == (0, 2) and (tmp_path / "out" / "b.jsonl").read_text() == alone


@pytest.mark.slow
def test_many_files_on_this_machine(cli, many, tmp_path):
    check_batch(cli, many, tmp_path, "--jobs", 2)


@pytest.mark.slow
def test_many_files_on_a_dask_cluster(cli, many, tmp_path):
    from distributed import LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **quiet
    ) as cluster:
        check_batch(cli, many, tmp_path, "--scheduler", cluster.scheduler_address)


def test_the_cluster_extra_is_named(cli, many, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    cli("decode", *many, "-o", "out", "--scheduler", "tcp://127.0.0.1:1").refused("neurofri-hw[cluster]")


@pytest.mark.slow
def test_the_run_that_compiles_gives_the_same_digits_as_later_ones(spawn, saved, tmp_path):
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
    command = "decode", "emu:", "--rig", saved(rig_for("board")), "--format", "jsonl"
    first, second = (spawn(*command, env=fresh).communicate()[0] for _ in range(2))
    assert first == second and '"ok"' in first


def test_a_summary_ends_every_decode_and_stays_out_of_the_results(cli):
    arguments = "decode", "emu:", "--rig", ROOT / "rigs" / "pwm-lamp.toml"
    table, lines = cli(*arguments), cli(*arguments, "--format", "jsonl")
    assert "duty" in table.out and "duty" in lines.err and lines.lines
    assert max(map(len, table.out.splitlines())) <= 80


def test_on_a_terminal_a_long_run_keeps_its_rows_in_a_file(spawn, tmp_path):
    near, far = pytest.importorskip("pty").openpty()
    rig, environment = ROOT / "rigs" / "pwm-lamp.toml", os.environ | {"TMPDIR": str(tmp_path), "TERM": "xterm"}
    spawn("decode", "emu:", "--rig", rig, "--duration", "3", stdout=far, stderr=far, env=environment)
    os.close(far)
    shown = b""
    with suppress(OSError):
        while text := os.read(near, 4096):
            shown += text
    os.close(near)
    (rows,) = tmp_path.glob("neurofri-*.txt")
    assert rows.name.encode() in shown and rows.read_text().count(" ok ") > 3 * shown.count(b" ok  ") > 0


def test_verbose_shows_the_cause(cli):
    assert "Traceback" in cli("--verbose", "info", "missing").err and "Traceback" not in cli("info", "missing").err


def test_a_crash_of_the_capture_keeps_its_whole_cause(monkeypatch, tmp_path):
    (tmp_path / "dv_processing.py").write_text("import os, sys\nprint('first\\nlast', file=sys.stderr)\nos._exit(3)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(DeviceError, match=r"abruptly \(last\)") as error:
        open_source("dv:")
    assert "first" in error.value.__notes__[0]
