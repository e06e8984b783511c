import json
import os
import signal
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from neurofri_hw import load_rig
from tests.draws import rig_for
from tests.needs import ROOT, program
from tests.streams import STIMULUS, read, spacing_error, wait_for

LIT = {"size": [64, 48], "lit": [[40, 8, 12, 12]]}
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


@pytest.mark.parametrize("with_rig", [True, False])
@pytest.mark.slow
def test_a_region_drawn_on_a_live_camera_shows_the_true_delays(browser, serve, view, saved, tmp_path, with_rig):
    from selenium.webdriver import ActionChains

    rig = rig_for("dvs", stimulus=STIMULUS, emulator=LIT)  # its own region is in the dark
    browser.get(view(serve(rig)[1], *["--rig", saved(rig)] * with_rig)[1])
    wait_for(lambda: text_of(browser, "#status") == ["insufficient" if with_rig else "ok"])
    canvas = browser.find_element("id", "activity")
    pixel = canvas.size["width"] / 64
    drag = ActionChains(browser).move_to_element_with_offset(canvas, int(9.5 * pixel), int(-14.5 * pixel))
    drag.click_and_hold().move_by_offset(int(8 * pixel), int(8 * pixel)).release().perform()
    wait_for(lambda: browser.find_element("id", "regions").get_property("value") == "41 9 9 9")
    shown = wait_for(lambda: text_of(browser, "#delays td:first-child"))
    assert len(shown) == 5 and spacing_error([float(text) / 1e3 for text in shown]) < 2e-4
    if picture := os.environ.get("PAGE_PICTURE"):
        time.sleep(4)
        browser.save_screenshot(picture)
    browser.find_element("id", "save").click()
    wait_for((tmp_path / "saved" / "rig.toml").exists)
    assert load_rig(tmp_path / "saved" / "rig.toml").channels.regions == ((41, 9, 9, 9),)
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_a_files_name_is_shown_as_text(browser, view, tmp_path):
    read("emu:", rig_for("board"), record=(path := tmp_path / "<img src=x>.aedat4"))
    browser.get(view(path.name)[1])
    wait_for(lambda: text_of(browser, "#status") == ["ok"])
    assert text_of(browser, "#name") == [path.name] and not text_of(browser, "img")


@pytest.mark.slow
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


def click(browser, selector):
    wait_for(lambda: browser.find_elements("css selector", selector))
    browser.find_element("css selector", selector).click()


def shows(browser, selector, words):
    wait_for(lambda: words in " ".join(text_of(browser, selector)))


@pytest.mark.slow
def test_the_controls(browser, view, tmp_path):
    from selenium.webdriver import ActionChains

    (folder := tmp_path / "kept").mkdir()
    browser.get(view("emu:", "--rig", ROOT / "rigs" / "pwm-lamp.toml", "--folder", folder)[1])
    shows(browser, "#summary", "duty")
    shows(browser, "#history-title", "about its mean")

    click(browser, "#record")
    shows(browser, "#recording", "recording to")
    click(browser, "#pause")
    shows(browser, "#status", "paused")
    frozen, chart = text_of(browser, "#summary"), browser.find_element("id", "folded")
    whole = chart.get_attribute("data-range")
    ActionChains(browser).click_and_hold(chart).move_by_offset(40, 0).move_by_offset(40, 0).release().perform()
    time.sleep(0.6)
    assert text_of(browser, "#summary") == frozen and chart.get_attribute("data-range") != whole
    ActionChains(browser).double_click(chart).perform()
    assert chart.get_attribute("data-range") == whole
    click(browser, "#pause")
    click(browser, "#record")
    shows(browser, "#recording", "saved")
    (recording,) = folder.iterdir()
    assert len(read(recording)[0]) > 100

    click(browser, "#download")
    wait_for((tmp_path / "saved" / "results.csv").exists)
    assert (tmp_path / "saved" / "results.csv").read_text().count(",ok,") > 10

    for count, selector, words in (("<b>", "#error", "signal.count"), ("4", "#summary", "Mostly")):
        browser.find_element("id", "count").clear()
        browser.find_element("id", "count").send_keys(count)
        click(browser, "#change")
        shows(browser, selector, words)
    click(browser, "#scan")
    click(browser, "#lights button")
    shows(browser, "#note", "chose steps")
    shows(browser, "#status", "ok")
    browser.execute_script("document.getElementById('model').value = 'learned'")
    click(browser, "#change")
    wait_for(lambda: len(text_of(browser, "#delays tr")) == 1)


@pytest.mark.slow
def test_a_source_that_fails_takes_over_the_status(browser, view, saved):
    address = view("emu:", "--rig", saved(rig_for("dvs", emulator={"unplug_after": "1 s"})))[1]
    browser.get(address)
    shows(browser, "#status", "failed")
    assert "unplugged" in text_of(browser, "#reason")[0] and ask(address, "/record", {"on": True})[0] == 400
