"""`decode --html`, as a browser shows it."""

import dataclasses
import json
import re
import signal

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

import streamrx
from streamrx.networks import Census
from streamrx.page import layout, timeline
from streamrx.page.findings import Findings
from streamrx.page.selection import Selection
from streamrx.page.transmitters import UNKNOWN, Sampler, Transmitters
from streamrx.page.waterfall import Waterfall
from streamrx.sources.opening import open_input
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.phy.ht import ht_format
from tests import strikes
from tests.air import made, noisy, scene, tone
from tests.browser import started_browser
from tests.decoding import QUICK, run_here
from tests.files.room import files_limited_to
from tests.outputs.frames import frame
from tests.outputs.mpdus import ACK, address, beacon, downlink, holding, mpdu, on_the_air, uplink
from tests.runtime.runs import endless_input, started
from tests.shared_data import shared_file

HOME, PHONE, STRANGER = address(1), address(2), address(3)
MARKUP = "</script><img src=x onerror=f()>"
LIGHT = {"processes": 1, "iterations": 2}
MARGINS = 92, 74
"""Of the timeline's plot, in pixels."""


@pytest.fixture(scope="module")
def browser():
    with started_browser() as opened:
        yield opened


@pytest.fixture(scope="module")
def air():
    """At -20 dBFS: a beacon, an exchange, a damaged frame of the phone, and a preamble with no header."""
    damaged = uplink(PHONE, HOME, size=300)[:-4] + bytes(4)
    sent = beacon(HOME, MARKUP.encode()), downlink(HOME, PHONE, size=300), mpdu(ACK, 0, HOME), damaged
    headless = noisy(scene(made(ht_format(0), 50)[0][:, :320], 3000), 30)
    return 0.1 * scene(on_the_air(*sent), headless)


@pytest.fixture(scope="module")
def decoded(air, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    np.save(folder / "<b>air.npy", air)
    return streamrx.decode(folder / "<b>air.npy", html=folder / "air.html", **LIGHT), folder / "air.html"


def reading(browser, share, y):
    """What the page says with the pointer that share of the way along the plot, and `y` pixels down it."""
    plot = browser.find("#plot")
    width, height = plot.size["width"], plot.size["height"]
    x = MARGINS[0] + share * (width - sum(MARGINS))
    browser.driver.execute_script("arguments[0].scrollIntoView()", plot)
    ActionChains(browser.driver, 0).move_to_element_with_offset(plot, x - width / 2, y - height / 2).perform()
    return browser.text("#pointer")


def level_in(text):
    return float(re.search(r"(-?[\d.]+) dBFS", text)[1])


def span_us(browser):
    number, unit, *_ = browser.text("#span").split()
    return float(number) * {"µs": 1, "ms": 1e3, "s": 1e6}[unit]


def test_the_page_asks_for_nothing_and_markup_stays_text(browser, decoded):
    browser.open(decoded[1], "#frame=0")
    assert browser.requests() == [decoded[1].as_uri()]
    assert browser.rows("#networks")[1][:2] == [f'"{MARKUP}"', HOME]
    assert MARKUP in browser.text("#chosen")
    assert browser.text("h1 + p") == "<b>air.npy"
    assert browser.driver.find_elements("css selector", "b, img:not([src^='data:'])") == []
    assert browser.console() == []


def test_the_tables_name_stations_senders_and_failures(browser, decoded):
    browser.open(decoded[1])
    assert browser.rows("#networks")[-1] == [PHONE, HOME, f'"{MARKUP}"', "1"]
    assert [row[:3] for row in browser.rows("#failures")[1:]] == [
        ["fcs_error", "a wrong FCS, with no incident found", "1"],
        ["no header", "a preamble whose header failed", "1"],
    ]
    _, home, phone, _, quality, _ = browser.rows("#transmitters")
    assert (home[:3], phone[:3]) == ([HOME, "2", "0"], [PHONE, "2", "1 (50.0%)"])
    assert float(home[5]) == pytest.approx(-20, abs=0.5)
    # The SNR is 30.9 dB on 52 of 64 tones.
    assert (quality[:2], float(quality[2])) == ([HOME, "2"], pytest.approx(-30.9, abs=0.5))
    pictures = browser.driver.find_elements("css selector", "#transmitters img")
    assert [each.get_property("naturalWidth") > 0 for each in pictures] == [True, True]


def test_it_zooms_from_the_whole_recording_to_one_frame(browser, decoded, air):
    frames, path = decoded
    browser.open(path)
    assert span_us(browser) == pytest.approx(whole := air.shape[1] / 20, rel=1e-3)
    middles = [(each.start + each.end) / 2 / air.shape[1] for each in frames]
    assert "Frame 1: legacy 12 Mb/s, ok" in reading(browser, middles[1], 9)
    assert "Frame 3: legacy 12 Mb/s, fcs_error" in reading(browser, middles[3], 27)
    assert "header failed" in reading(browser, 1 - 3320 / air.shape[1], 45)
    assert level_in(reading(browser, middles[1], 120)) == pytest.approx(-20, abs=3)
    assert level_in(reading(browser, 0.98, 120)) == pytest.approx(-50, abs=3)

    reading(browser, middles[1], 9)
    ActionChains(browser.driver, 0).click().perform()
    assert span_us(browser) == pytest.approx(frames[1].airtime_us * 4 / 3, rel=0.01)
    ActionChains(browser.driver, 0).send_keys(Keys.RIGHT).perform()
    assert browser.text("#chosen").startswith("Frame 2: ")
    browser.find("#whole").click()
    ActionChains(browser.driver, 0).scroll_from_origin(
        ScrollOrigin(browser.find("#plot"), 0, 0), 0, -300
    ).perform()
    assert span_us(browser) < whole / 2
    browser.find("#failures a").click()
    assert browser.text("#chosen").startswith("Frame 3: ")
    assert browser.console() == []


def test_what_is_measured_for_the_page_reaches_no_other_output(decoded, air):
    frames, plain = decoded[0], streamrx.decode(air, **LIGHT)
    assert [each.to_json() for each in frames] == [each.to_json() for each in plain]
    assert {(each.quality, each.excerpt) for each in frames} == {(None, None)}
    assert [each.start for each in frames.summary.failed_headers] == [
        pytest.approx(air.shape[1] - 3320, abs=2)
    ]


@pytest.mark.parametrize("swap_iq", [False, True])
def test_a_part_with_a_gap_keeps_its_times_and_frequencies(browser, tmp_path, swap_iq):
    samples = noisy(tone(60_000, 5e6, -20)[None], 70)
    samples.astype("<c8").tofile(tmp_path / "x.sigmf-data")
    captures = [{"core:sample_start": 0}, {"core:sample_start": 40_000, "core:global_index": 60_000}]
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 20e6}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    frames = streamrx.decode_iter(
        tmp_path / "x.sigmf-meta",
        start="1ms",
        frequency=2437e6,
        swap_iq=swap_iq,
        html=tmp_path / "x.html",
        **LIGHT,
    )
    assert list(frames) == []
    browser.open(tmp_path / "x.html")
    assert browser.text("#span") == "3 ms from 1.0000 ms"
    assert "no samples" in reading(browser, 0.5, 100)
    above, below = (reading(browser, 0.9, y) for y in (184 + 80, 184 + 240))
    assert re.search(r"244(2\.0|1\.9)\d MHz", above)
    # Hann's window keeps two thirds of a tone in its own bin.
    assert level_in(below if swap_iq else above) == pytest.approx(-21.8, abs=0.6)
    assert level_in(above if swap_iq else below) < -80


def test_a_long_recording_keeps_a_close_up_of_what_struck_a_frame(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "_WHOLE", (8, 8))
    samples = strikes.struck(strikes.pulse, 20, 5, seed=1, at=9000).samples
    (struck,) = streamrx.decode(samples, html=tmp_path / "x.html", **LIGHT)
    browser.open(tmp_path / "x.html")
    share = (400 + 720 + 9040) / samples.shape[1]
    assert level_in(reading(browser, share, 100)) > level_in(reading(browser, share + 0.01, 100)) + 12
    assert browser.rows("#failures")[1][:3] == [struck.status, "interference struck it", "1"]


@pytest.mark.slow
def test_only_the_frames_of_an_address_are_marked_and_saved_with_replicas_too(browser, air, tmp_path):
    np.save(tmp_path / "x.npy", scene(air, on_the_air(uplink(STRANGER, address(9)))))
    flags = "--address", STRANGER, "--triage", "--replicas", 2, "--html", "x.html", "--excerpts", "out"
    assert run_here("decode", "x.npy", *QUICK, *flags, cwd=tmp_path).returncode == 0
    browser.open(tmp_path / "x.html")
    assert [row[:2] for row in browser.rows("#transmitters")][1::2] == [[STRANGER, "1"]] * 2
    browser.find("#next").click()
    assert browser.text("#chosen").startswith("Frame 4: ")
    assert [each.ta for each in streamrx.decode(tmp_path / "out/frame-000004.sigmf-meta", **LIGHT)] == [
        STRANGER
    ]


def test_a_real_capture(browser, tmp_path):
    frames = streamrx.decode(shared_file("captures/dot11a_36mbps.dat"), html=tmp_path / "x.html", **LIGHT)
    browser.open(tmp_path / "x.html", "#frame=1")
    assert f"{len(frames)} frames: {len(frames)} ok" in browser.text("#summary")
    assert browser.console() == []


def test_a_page_gives_up_detail_to_fit_and_keeps_a_rare_failure(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MOST_BYTES", 130_000)
    rng, findings = np.random.default_rng(0), Findings(open_input(np.zeros((1, 99), np.complex64)), False)
    findings.timeline.waterfall.add(0, complex_noise(rng, (1, 100_000), 1), 1)
    sound, broken = holding(uplink(PHONE, HOME)), frame(0, b"", mcs=0, status="truncated")
    for n, start in enumerate(np.cumsum(rng.integers(1000, 9000, 20_000)).tolist()):
        findings.add(
            dataclasses.replace(broken if n == 12_345 else sound, index=n, start=start, end=start + 900)
        )
    text = layout.render_page(findings, Census(), Statistics(), [], lambda: None)
    assert (tmp_path / "x.html").write_text(text, encoding="utf-8") <= 130_000
    browser.open(tmp_path / "x.html", "#frame=12345")
    assert browser.text("#chosen").startswith("Frame 12345: HT MCS 0, truncated")
    assert re.search(r"Marks are kept for 1 in \d+ of the ok frames and all others", browser.text("#kept"))
    assert browser.rows("#transmitters")[1][:2] == [PHONE, "19,999"]


@pytest.mark.slow
def test_ctrl_c_leaves_a_page_of_the_frames_so_far(browser, tmp_path):
    with started("decode", *endless_input(tmp_path), *QUICK, "--html", tmp_path / "x.html") as process:
        first = process.stdout.readline()
        process.send_signal(signal.SIGINT)
        lines = [first, *process.stdout]
        assert process.wait() == 130
    browser.open(tmp_path / "x.html")
    assert f"{len(lines)} frame" in browser.text("#summary")


def test_a_page_that_does_not_fit_leaves_the_earlier_one(decoded, air, tmp_path):
    earlier, path = decoded[1].read_bytes(), tmp_path / "x.html"
    path.write_bytes(earlier)
    with files_limited_to(50_000), pytest.raises(streamrx.RunError, match=r"x\.html: File too large"):
        streamrx.decode(air, html=path, address=PHONE, **LIGHT)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (earlier, [path])


def test_a_page_replaces_only_a_page_unless_forced(tmp_path):
    samples, path = on_the_air(uplink(PHONE, HOME)), tmp_path / "x.html"
    path.write_text("<!doctype html><title>mine</title>")
    with pytest.raises(streamrx.InputError, match="is not a report that streamrx wrote"):
        streamrx.decode(samples, html=path)
    for force in (True, False):
        next(frames := streamrx.decode_iter(samples, html=path, force=force, **LIGHT))
        frames.close()
        assert "<title>streamrx decode</title>" in path.read_text()


@pytest.mark.parametrize("amplitude", [1e-30, 1, 1e30])
def test_a_waterfall_has_the_right_levels_however_it_is_fed(amplitude):
    samples = amplitude * tone(9000, -2.5e6)[None]
    samples[:, 4096:] *= 0.1
    waterfall = Waterfall(16, 16)
    for first in range(0, 9000, 77):
        waterfall.add(first, samples[:, first : first + 77], 0.5)
    expected = 20 * np.log10(0.5 * amplitude) - np.repeat([0, 20], [4, 5])
    assert waterfall.power.decibels(9000)[:, 0] == pytest.approx(expected, abs=0.01)
    spectrum = waterfall.spectrum.decibels(9000)
    assert set(spectrum.argmax(axis=1)) == {128 - 16}
    assert spectrum.max(axis=1)[[0, 8]] == pytest.approx(expected[[0, 8]] + 10 * np.log10(2 / 3), abs=0.01)


def test_a_selection_is_even_and_keeps_no_step_with_a_pattern():
    selection = Selection(1000, {})
    selection.pinned |= {1, 29_998}
    for index in range(30_000):
        selection.add(index, int(index % 3001 == 0))
    rare, common = (selection.rows["index"][selection.rows["group"] == group] for group in (1, 0))
    assert rare.tolist() == list(range(0, 30_000, 3001))
    assert {1, 29_998} <= set(common)
    assert np.mean(common % 2) == pytest.approx(0.5, abs=0.02)
    assert np.mean(common < 15_000) == pytest.approx(0.5, abs=0.02)


def test_an_ack_is_its_receivers_partners_only_if_it_comes_at_once():
    data, ack = holding(uplink(PHONE, HOME)), holding(mpdu(ACK, 0, PHONE))

    def sender_after(microseconds):
        transmitters = Transmitters()
        transmitters.add(data, 20e6)
        return transmitters.add(dataclasses.replace(ack, start=data.end + 20 * microseconds), 20e6)

    assert (sender_after(16), sender_after(60)) == (HOME, UNKNOWN)


def test_neither_a_busy_sender_nor_a_flood_of_addresses_has_many_frames_measured():
    busy, sampler = holding(uplink(PHONE, HOME)), Sampler()
    picks = [sampler.picks(busy, 20e6) for _ in range(10_000)]
    assert (all(picks[:16]), any(picks[-1000:]), sum(picks) < 130) == (True, True, True)
    assert sum(sampler.picks(holding(uplink(address(9 + n), HOME)), 20e6) for n in range(2000)) < 550
