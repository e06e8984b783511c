"""The page's state and orders, through its server but with no browser."""

import base64
import csv
import json
import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest

import neurofri_hw as nf
from neurofri_hw.acquire.opening import open_session
from neurofri_hw.acquire.session import Request
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.report.message import escaped
from neurofri_hw.rig.load import amended
from neurofri_hw.view import editing, keeping, playing
from neurofri_hw.view.activity import Film
from neurofri_hw.view.feeds import Reading
from neurofri_hw.view.run import _joined_late
from neurofri_hw.view.server import create_app
from neurofri_hw.view.watcher import Watcher
from tests.draws import rig_for
from tests.needs import ROOT, case
from tests.streams import STIMULUS, read, wait_for

BOARD = rig_for("board", stimulus=STIMULUS)


class Page:
    def __init__(self, watcher):
        self.watcher, self.client = watcher, create_app(watcher, "127.0.0.1").test_client()

    def get(self, path):
        return self.client.get(path).text

    def state(self):
        return json.loads(self.get("/state"), parse_constant=pytest.fail)

    def until(self, condition):
        return wait_for(lambda: condition(state := self.state()) and state)

    def done(self):
        return self.until(
            lambda state: state["is_done"] and (state["result"] or state["failure"] or not state["count"])
        )

    def refusal(self, order, **content):
        return self.client.post(f"/{order}", json=content).json["error"]

    def do(self, order, **content):
        assert self.refusal(order, **content) == ""


@pytest.fixture
def watch():
    with ExitStack() as stack:

        def start(source, rig=None, folder=None, **more):
            request = Request(str(source), rig, endless=True, **more)
            session = stack.enter_context(open_session(request))
            return Page(stack.enter_context(closing(Watcher(session, request, folder))))

        yield start


@pytest.fixture(scope="module")
def board_file(tmp_path_factory):
    read("emu:", BOARD, duration=1.25, record=(path := tmp_path_factory.mktemp("view") / "board.aedat4"))
    return path


def ready(name, **changes):
    return amended(nf.load_rig(ROOT / "rigs" / f"{name}.toml"), **changes)


def pixels(picture):
    return np.frombuffer(base64.b64decode(picture["data"]), np.uint8).reshape(picture["size"][::-1])


@pytest.mark.slow
def test_each_light_that_is_followed_gives_what_decode_gives(watch, decoded, cli):
    page = watch(lamps := case("recordings/davis346_lamps_100hz.aedat4"))
    lights = page.done()["scan"]["lights"]
    assert page.get("/results.csv") == cli("decode", lamps, "--format", "csv").out
    downloads = set()
    for light in (1, 0):
        page.do("follow", light=light)
        state = page.done()
        assert state["regions"] == [lights[light]["region"]]
        assert (page.get("/results.csv"), state["summary"]) == decoded(lamps, page.get("/rig.toml"))
        downloads.add(page.get("/results.csv"))
    assert len(downloads) == 2
    page.do("clear")
    assert (page.state()["regions"], page.state()["mode"]) == ([], "simo")

    drawn = json.loads(page.get("/map"))
    for x, y, width, height in (light["region"] for light in lights):
        place = pixels(drawn["rates"])[y + height // 2, x + width // 2]
        assert place and drawn["hertz"][place - 1] == pytest.approx(100, abs=0.2)


def test_a_file_plays_at_its_own_pace_and_ends(watch, board_file, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(playing, "monotonic", lambda: now[0])
    page = watch(board_file)
    assert page.done()["player"] == {"mode": "playing", "speed": 1, "first": 0, "cursor": 0}
    seen = []
    for speed, seconds in ((1, 0.35), (0.1, 0.9), (2, 0.22), (1, 1.0)):
        page.do("play", speed=speed)
        now[0] += seconds
        seen.append((page.state()["result"]["window"], page.state()["player"]["mode"]))
    assert seen == [(3, "playing"), (3, "playing"), (7, "playing"), (11, "ended")]
    page.do("step", by=5)
    assert page.state()["result"]["partial"] and page.state()["count"] == 13
    page.do("play", on=True)
    assert page.state()["result"]["window"] == 0


def test_a_change_of_rig_keeps_the_place_and_nothing_else(watch, board_file, decoded):
    page = watch(board_file)
    page.done()
    page.do("seek", to=5)
    page.do("signal", model="diracs", count="4", period="100 ms")
    state = page.done()
    assert state["result"]["window"] == 5 and state["result"]["status"] != "ok" and state["run"] == 1
    assert (page.get("/results.csv"), state["summary"]) == decoded(board_file, page.get("/rig.toml"))
    page.do("reset")
    assert page.done()["result"]["status"] == "ok"


def test_a_window_that_was_not_kept_is_decoded_again(watch, board_file, monkeypatch, tmp_path):
    def shown(page, index):
        page.do("seek", to=index)
        state = page.until(lambda state: state["result"] or state["failure"])
        return [state.get(key) for key in ("result", "trace", "picture", "failure")]

    (whole := watch(board_file)).done()
    monkeypatch.setattr(keeping, "MOST_WEIGHT", 1)
    monkeypatch.setattr(keeping, "MOST_AMPLITUDES", 11 * (keeping.RESULT_SIZE + 5))
    (path := tmp_path / "copy.aedat4").write_bytes(board_file.read_bytes())
    state = (page := watch(path)).done()
    assert 0 < state["dropped"] < 3 and state["summary"] == whole.state()["summary"]
    for index in (6, 7, 0, 12, 1, 9):
        assert shown(page, index) == shown(whole, index)
    read("emu:", amended(BOARD, sensor={"threshold": 20}), duration=1.25, record=path, force=True)
    assert "has changed" in shown(page, 3)[-1]


@pytest.mark.parametrize(
    ("order", "content", "words"),
    [
        ("record", {"on": True}, "a file is a recording already"),
        ("regions", {"regions": [[0, 0, 9, 9]], "mode": "simo"}, "outside the"),
        ("regions", {"regions": [[0, 0, 1, 1], [0, 0, 1, 1]], "mode": "simo"}, "overlaps"),
        ("regions", {"regions": [[0, None]], "mode": "simo"}, "regions: "),
        ("regions", {"regions": []}, "mode"),
        ("signal", {"model": ["steps"], "count": "1", "period": "auto"}, "as text"),
        ("signal", {"model": "diracs", "count": "<b>", "period": "auto"}, "signal.count"),
        ("follow", {"light": 0}, "no such light"),
        ("seek", {"to": 1.5}, "whole number"),
        ("step", {}, "whole number"),
        ("play", {"speed": math.nan}, "speed"),
    ],
)
def test_an_order_that_is_refused_changes_nothing(watch, board_file, tmp_path, order, content, words):
    (page := watch(board_file, folder=tmp_path)).done()
    page.do("seek", to=3)
    before = page.state()
    assert words in page.refusal(order, **content)
    assert page.state() == before and not list(tmp_path.iterdir())


def test_numbers_that_json_lacks_become_null(watch, board_file, monkeypatch):
    page = watch(board_file)
    monkeypatch.setattr(page.watcher, "snapshot", lambda: {"a": [1.5, (math.nan, {"b": np.float64("inf")})]})
    assert page.state() == {"a": [1.5, [None, {"b": None}]]}


def test_a_file_is_copied_whole_whatever_the_page_does(watch, board_file, tmp_path):
    page = watch(board_file, record=tmp_path / "copy.aedat4")
    page.do("reset")
    wait_for(lambda: page.watcher._feed.task.is_done)
    assert np.array_equal(read(tmp_path / "copy.aedat4")[0].t, read(board_file)[0].t)


def test_a_scan_looks_as_far_as_the_command_does(watch, tmp_path):
    """The light starts to blink after four seconds."""
    events, info, _ = read("emu:", ready("pwm-lamp", emulator={"size": [200, 150]}), duration=0.2)
    noise = EventBatch.of(np.arange(0, 4_000_000, 4000), *np.random.default_rng(0).integers(150, size=(2, 1000)))
    with closing(Recorder(path := tmp_path / "late.aedat4", info)) as recorder:
        recorder.write(noise)
        recorder.write(replace(events, t=events.t + 4_000_000, triggers=(), until=None))
    page = watch(path, ready("pwm-lamp"))
    page.do("scan")
    (light,) = page.until(lambda state: state["scan"]["number"])["scan"]["lights"]
    assert light["period_s"] == nf.scan(path)[0].period_s == pytest.approx(0.005, rel=0.01)


def test_a_file_with_nothing_in_it_says_so(watch, tmp_path):
    (path := tmp_path / "few.csv").write_text("t,x,y,p\n0.1,1,2,1\n0.5,3,4,0\n0.6,3,1,1\n")
    state = watch(path).done()
    assert "found nothing periodic or keyed" in state["failure"] and pixels(state["picture"]).any()


def test_a_pause_holds_all_that_is_shown_while_recording_goes_on(watch, tmp_path):
    page = watch("emu:", BOARD, tmp_path)
    page.until(lambda state: state["count"] > 2)
    page.do("step", by=-1)
    before, download = page.state(), page.get("/results.csv")
    assert before["player"]["mode"] == "paused" and before["result"]["window"] == before["count"] - 2
    page.do("record", on=True)
    page.until(
        lambda state: int(state["recording"]["note"].split()[-2].replace(",", "")) > 2 * before["result"]["events"]
    )
    page.do("record", on=False)
    after = page.state()
    assert after | {"recording": None} == before | {"recording": None} and page.get("/results.csv") == download
    (path,) = tmp_path.iterdir()
    assert after["recording"]["note"] == f"saved {len(read(path)[0]):,} events in {path.name}"
    page.do("play", on=True)
    page.until(lambda state: state["count"] > before["count"])


def test_a_rig_that_takes_over_knows_nothing_of_the_time_before(watch):
    page = watch(
        "emu:",
        ready(
            "paper-dirac-single",
            signal={"period": "100 ms"},
            stimulus={"delays": None, "amplitudes": None},
            window={"start": "0 s"},
        ),
    )
    before = page.until(lambda state: state["count"] > 2)
    page.do("reset")
    page.until(lambda state: state["count"] > 1)
    rows = list(csv.DictReader(page.get("/results.csv").splitlines()))
    assert int(rows[0]["window"]) > before["result"]["window"]
    truth = before["result"]["amplitudes"][0]
    for row in (row for row in rows if row["status"] == "ok"):
        assert float(row["amplitude"]) == pytest.approx(truth[int(row["innovation"])], rel=1e-4)


def test_a_source_that_has_failed_keeps_its_results(watch, tmp_path):
    page = watch("emu:", amended(BOARD, emulator={"unplug_after": "0.4 s"}), tmp_path)
    state = page.until(lambda state: state["source_ended"] and state["is_done"])
    assert state["failure"] and state["count"] > 2 and state["player"]["mode"] == "ended"
    assert all("has ended" in page.refusal(order, on=True) for order in ("reset", "clear", "scan", "record"))
    assert page.state() == state


@pytest.mark.parametrize("name", ["fan", "serial-beacon", "triggered-echoes", "pwm-lamp", "davis-led-simo"])
def test_any_model_can_be_changed_to_any_other(name):

    rig = ready(name)
    assert editing.with_signal(rig, **editing.signal_of(rig)).signal == rig.signal
    for model in editing.MODELS:
        assert editing.model_of(editing.with_signal(rig, model, "4", "20 ms", "", "")) == model


def test_a_beacons_text_is_shown_up_to_the_window(watch, tmp_path):
    rig = ready("serial-beacon", stimulus={"text": "<b> and \x1b\n"}, emulator={"lit": None})
    read("emu:", rig, duration=0.3, record=(path := tmp_path / "beacon.aedat4"))
    page, texts = watch(path), []
    for index in range(page.done()["count"]):
        page.do("seek", to=index)
        texts.append(page.state()["text"])
        assert texts[-1]["before"] == "".join(text["now"] for text in texts[:-1])
    said = texts[-1]["before"] + texts[-1]["now"]
    assert said.replace("\n", "") == escaped(nf.summarise(nf.decode(path)).lights[0]["data"]) and said.startswith("<b>")


def test_a_fans_pixels_are_drawn_in_their_turns(watch, tmp_path):
    read("emu:", ready("fan"), duration=0.15, record=(path := tmp_path / "fan.aedat4"))
    (page := watch(path)).done()
    page.do("seek", to=12)
    state = page.state()
    raster, on = state["raster"], np.array(state["raster"]["on"])
    phases, rows = np.array(raster["times"])[on] / state["result"]["period_s"], np.array(raster["rows"])[on]
    assert raster["take_turns"] and abs(np.exp(2j * np.pi * phases).mean()) < 0.2
    assert abs(np.exp(2j * np.pi * (phases - rows / rows.max())).mean()) > 0.8


def test_the_picture_is_of_the_time_that_is_asked_for():
    film = Film(SourceInfo("", "", None, 4, 2))
    for x, start, restart in ((0, 0, False), (1, 1000, False), (2, 2000, False), (3, 0, True)):
        film.add(EventBatch.of(start + np.arange(1000), x, 1, restart=restart))

    def lit(strips, middle):
        seen = film.exposed(strips, middle, 500e-6)
        assert seen["rate"] == pytest.approx(1e6, rel=0.01)
        return np.argwhere(pixels(seen["picture"])).tolist()

    assert lit(film.strips[:3], 500) == [[1, 0]] and lit(film.strips, 1500) == [[1, 1]]
    assert lit(film.strips, 500) == lit(film.strips, None) == [[1, 3]]


def test_a_rig_that_takes_over_does_not_count_levels_from_the_first():
    rig = ready("paper-dirac-single", window={"start": "0 s"}, sensor={"initial": 0.0})
    events, info, _ = read("emu:", rig, duration=4)
    late, info = replace(events, level=None).select(events.t > 1.5 * info.ticks_per_second), replace(info, settings={})
    window = next(_joined_late(Reading(info, iter([late]), Film(info), float, True), rig, "auto"))
    assert window.number == 2 and np.isnan(window.observation.initial).all()
