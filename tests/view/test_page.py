import csv
import json
import os
import random
import signal
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from neurofri_hw import load_rig
from neurofri_hw.rig.load import amended
from tests.draws import rig_for
from tests.needs import ROOT, case, program
from tests.streams import STIMULUS, read, spacing_error, wait_for

pytestmark = pytest.mark.slow

LIT = {"size": [64, 48], "lit": [[40, 8, 12, 12]]}
LEFT, RIGHT = "\ue012", "\ue014"  # the arrow keys, as WebDriver names them
IS_ON_THE_SCREEN = """
    scrollTo(0, document.body.scrollHeight);
    const box = document.getElementById(arguments[0]).getBoundingClientRect();
    const middle = document.elementFromPoint(box.left + box.width / 2, box.top + box.height / 2);
    return box.top >= 0 && box.right <= innerWidth && middle?.id === arguments[0];
"""
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --window-size=1300,950"


@pytest.fixture
def view(spawn):
    def start(*arguments):
        process = spawn("view", *arguments)
        address = process.stdout.readline().strip()
        assert address.startswith("http://127.0.0.1:"), process.stderr.read()
        return process, address

    return start


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):  # Chromium's sandbox refuses to run as root
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path / "saved")})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver", "chromium-driver"))) as driver:
        yield driver


def ask(address, path, body=None, **headers):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=30)
    headers = {"Content-Type": "application/json"} | headers
    connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
    with connection.getresponse() as reply:
        return reply.status, reply.read()


def text_of(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def value_of(browser, name):
    return browser.find_element("id", name).get_property("value")


def shows(browser, selector, words):
    wait_for(lambda: words in " ".join(text_of(browser, selector)))


def faults(browser):
    """An order that is refused is logged too, and is no fault of the page."""
    severe = [entry["message"] for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
    return [message for message in severe if "status of 400" not in message]


def actions(browser):
    from selenium.webdriver import ActionChains

    return ActionChains(browser, duration=0)


def click(browser, selector):
    wait_for(lambda: browser.find_elements("css selector", selector))
    browser.find_element("css selector", selector).click()


def type_in(browser, name, text):
    browser.find_element("id", name).clear()
    browser.find_element("id", name).send_keys(text)


def select(browser, name, value):
    from selenium.webdriver.support.select import Select

    (option,) = (one for one in Select(browser.find_element("id", name)).options if one.get_property("value") == value)
    option.click()


def drag_region(browser, size, x, y, width, height):
    canvas, drag = browser.find_element("id", "activity"), actions(browser)
    browser.execute_script("scrollTo(0, 0)")
    for corner, then in (((x, y), drag.click_and_hold), ((x + width - 1, y + height - 1), drag.release)):
        shares = [(place + 0.5) / side - 0.5 for place, side in zip(corner, size)]
        drag.move_to_element_with_offset(canvas, shares[0] * canvas.size["width"], shares[1] * canvas.size["height"])
        then()
    drag.perform()


def download(browser, button, path):
    """Chromium may hold the name with an empty file until the download is whole."""
    click(browser, button)
    text = wait_for(lambda: path.exists() and path.read_text("utf-8"))
    path.unlink()
    return text


def settle(browser):
    """Until every order is answered, and what followed from it is drawn."""
    wait_for(lambda: browser.execute_script("return document.body.ariaBusy") == "false")


def settle_on_a_file(browser):
    def is_still():
        player, total, status = text_of(browser, "#player, #total, #status")
        assert status != "failed", text_of(browser, "#reason")
        return player in ("Paused", "End of file") and "so far" not in total

    settle(browser)
    wait_for(is_still)
    shows(browser, "#reason", "Window")


@pytest.mark.parametrize("with_rig", [True, False])
def test_a_region_drawn_on_a_live_camera_shows_the_true_delays(browser, serve, view, saved, tmp_path, with_rig):
    rig = rig_for("dvs", stimulus=STIMULUS, emulator=LIT)  # its own region is in the dark
    browser.get(view(serve(rig)[1], *["--rig", saved(rig)] * with_rig)[1])
    wait_for(lambda: text_of(browser, "#status") == ["insufficient" if with_rig else "ok"])
    drag_region(browser, (64, 48), 41, 9, 9, 9)
    settle(browser)
    assert value_of(browser, "regions") == "41 9 9 9"
    shown = wait_for(lambda: text_of(browser, "#delays td:nth-child(2)"))
    assert len(shown) == 5 and spacing_error([float(text) / 1e3 for text in shown]) < 2e-4
    browser.find_element("id", "save").click()
    wait_for((tmp_path / "saved" / "rig.toml").exists)
    assert load_rig(tmp_path / "saved" / "rig.toml").channels.regions == ((41, 9, 9, 9),)
    assert not faults(browser)


def test_a_files_name_is_shown_as_text(browser, view, tmp_path):
    read("emu:", rig_for("board"), record=(path := tmp_path / "<img src=x>.aedat4"))
    browser.get(view(path.name)[1])
    wait_for(lambda: text_of(browser, "#status") == ["ok"])
    assert text_of(browser, "#name") == [path.name] and not text_of(browser, "img")


def test_a_file_plays_at_its_own_pace_for_its_own_origin_alone(view, tmp_path):
    read("emu:", rig_for("dvs"), duration=60, record=tmp_path / "a.aedat4")
    started, (process, address) = time.monotonic(), view("a.aedat4")
    result = wait_for(
        lambda: (shown := json.loads(ask(address, "/state")[1])["result"]) and shown["window"] > 5 and shown
    )
    assert result["start_s"] < time.monotonic() - started
    change = {"regions": [[4, 4, 4, 4]], "mode": "simo"}
    assert ask(address, "/state", Host="other.example")[0] == 403
    assert ask(address, "/regions", change, Origin="http://other.example")[0] == 403
    assert ask(address, "/regions", change, Origin=address.rstrip("/"))[0] == 200
    status, reply = ask(address, "/regions", change | {"regions": [[30, 4, 40, 4]]})
    assert status == 400 and b"outside the 32x16 sensor" in reply
    if os.name == "posix":
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def test_the_controls_of_a_live_source(browser, view, tmp_path):
    (folder := tmp_path / "kept").mkdir()
    browser.get(view("emu:", "--rig", ROOT / "rigs" / "pwm-lamp.toml", "--folder", folder)[1])
    shows(browser, "#readings", "Duty")
    click(browser, "#record")
    shows(browser, "#recording", "Recording to")
    click(browser, "#pause")
    shows(browser, "#player", "Paused")
    frozen, recorded = text_of(browser, "#summary, #reason"), text_of(browser, "#recording")
    wait_for(lambda: text_of(browser, "#recording") != recorded)
    assert text_of(browser, "#summary, #reason") == frozen

    # The cursor reads the marker that it is on, and a drag from there zooms.
    chart, over = browser.find_element("id", "folded"), browser.find_element("css selector", "#folded .u-over")
    whole, delay = chart.get_attribute("data-range"), text_of(browser, "#delays td:nth-child(2)")[0]
    across = (float(delay) / float(whole.split()[1]) - 0.5) * over.size["width"]
    actions(browser).move_to_element_with_offset(over, round(across), 0).perform()
    shows(browser, "#folded .legend", f"0: {delay} ±")
    actions(browser).click_and_hold().move_by_offset(40, 0).move_by_offset(40, 0).release().perform()
    wait_for(lambda: chart.get_attribute("data-range") != whole)
    click(browser, "#folded .whole")
    assert chart.get_attribute("data-range") == whole

    assert ",ok," in download(browser, "#download", tmp_path / "saved" / "results.csv")
    click(browser, "#pause")
    click(browser, "#record")
    shows(browser, "#recording", "Saved")
    (recording,) = folder.iterdir()
    assert len(read(recording)[0]) > 100

    type_in(browser, "count", "<b>")
    click(browser, "#change")
    shows(browser, "#error", "signal.count: '<b>'")
    assert browser.execute_script(IS_ON_THE_SCREEN, "error")
    click(browser, "#scan")
    click(browser, "#lights button")
    shows(browser, "#note", "chose steps")
    shows(browser, "#status", "ok")
    assert not browser.find_element("id", "alert").is_displayed() and not faults(browser)


def test_a_beacons_text_stays_text(browser, view, tmp_path):
    rig = amended(load_rig(ROOT / "rigs" / "serial-beacon.toml"), stimulus={"text": "Look: <img src=x> &amp; <b>"})
    read("emu:", rig, duration=0.2, record=tmp_path / "beacon.aedat4")
    browser.get(view("beacon.aedat4")[1])
    shows(browser, "#text", "<img src=x> &amp; <b>")
    assert not text_of(browser, "img, main b") and not faults(browser)


class User:
    """Each method works one control, as chance has it."""

    def __init__(self, browser, size, seed):
        self.browser, self.size, self.random = browser, size, random.Random(seed)

    def follow(self):
        click(
            self.browser,
            f"#lights li:nth-child({self.random.randint(1, len(text_of(self.browser, '#lights li')))}) button",
        )

    def follow_two_at_once(self):
        self.browser.execute_script("for (const light of document.querySelectorAll('#lights button')) light.click()")

    def draw_a_region(self):
        x, y, *_ = map(int, self.random.choice(text_of(self.browser, "#lights span")).split())
        sides = (min(self.random.randint(5, 20), side - corner) for side, corner in zip(self.size, (x, y)))
        drag_region(self.browser, self.size, x, y, *sides)

    def change_the_mode(self):
        select(self.browser, "mode", {"simo": "mimo", "mimo": "simo"}[value_of(self.browser, "mode")])

    def change_the_signal(self):
        select(self.browser, "model", "steps")
        type_in(self.browser, "count", self.random.choice(["auto", "1", "2", "many"]))
        type_in(self.browser, "period", self.random.choice(["auto", "10 ms", "8.333 ms"]))
        click(self.browser, "#change")

    def clear(self):
        click(self.browser, "#clear")

    def reset(self):
        click(self.browser, "#reset")

    def step(self):
        actions(self.browser).click(self.browser.find_element("id", "name")).perform()
        actions(self.browser).send_keys(self.random.choice([LEFT, RIGHT]) * self.random.randint(1, 3)).perform()

    def slide(self):
        slider = self.browser.find_element("id", "position")
        across = round(self.random.uniform(-0.45, 0.45) * slider.size["width"])
        actions(self.browser).move_to_element_with_offset(slider, across, 0).click().perform()

    def play(self):
        click(self.browser, "#pause")

    def see_the_map(self):
        click(self.browser, "[value=map]")
        wait_for(lambda: self.browser.find_element("id", "activity").get_attribute("data-shows") == "map")

    def reload(self):
        self.browser.refresh()

    def controls(self):
        """All of them, in a random order. Following a light comes more often, so that one follows another."""
        controls = [self.follow] * 3 + [self.follow_two_at_once, self.draw_a_region, self.change_the_mode]
        controls += [self.change_the_signal, self.clear, self.reset, self.step, self.slide, self.play]
        controls += [self.see_the_map, self.reload]
        return self.random.sample(controls, len(controls))


def assert_shows_its_window(browser, rows):
    number = text_of(browser, "#reason")[0].split()[1]
    rows = [row for row in rows if row["window"] == number and row["signal"] in ("", "0")]
    assert text_of(browser, "#status") == [rows[0]["status"]]
    assert f" has {int(rows[0]['events']):,} events" in text_of(browser, "#reason")[0]
    size = {"delay (s)": 1, "delay (ms)": 1e-3, "delay (µs)": 1e-6}[text_of(browser, "#headings th")[1]]
    rows = [row for row in rows if row["delay_s"]]
    for column, key, unit in ((2, "delay_s", size), (4, "amplitude", 1)):
        for row, cell in zip(rows, text_of(browser, f"#delays td:nth-child({column})"), strict=True):
            shown = cell.split()[0]
            assert shown == (f"{float(row[key]) / unit:.{len(shown.partition('.')[2])}f}" if row[key] else "–")


def test_whatever_is_pressed_the_page_gives_what_decode_gives(browser, view, decoded, tmp_path):
    browser.get(view(source := case("recordings/davis346_lamps_100hz.aedat4"))[1])
    settle_on_a_file(browser)
    downloads = set()
    for control in User(browser, (346, 260), seed=1).controls():
        control()
        settle_on_a_file(browser)
        if control.__name__ not in ("change_the_signal", "change_the_mode"):
            assert text_of(browser, "#error") == [""]
        elif text_of(browser, "#error") != [""]:
            assert browser.execute_script(IS_ON_THE_SCREEN, "error")
            click(browser, "#dismiss")
        results, summary = decoded(source, download(browser, "#save", tmp_path / "saved" / "rig.toml"))
        assert download(browser, "#download", tmp_path / "saved" / "results.csv") == results
        assert text_of(browser, "#summary") == [summary]
        assert_shows_its_window(browser, csv.DictReader(results.splitlines()))
        assert not faults(browser)
        downloads.add(results)
    assert len(downloads) > 3


def test_a_source_that_fails_takes_over_the_status(browser, view, saved):
    address = view("emu:", "--rig", saved(rig_for("dvs", emulator={"unplug_after": "1 s"})))[1]
    browser.get(address)
    shows(browser, "#status", "failed")
    assert "unplugged" in text_of(browser, "#reason")[0] and ask(address, "/record", {"on": True})[0] == 400
