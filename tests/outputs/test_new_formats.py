"""Lines, annotations, the summary and pictures, for frames beyond HT at 20 MHz."""

import numpy as np
import pytest

import streamrx
from streamrx.diagnosis.summary import FrameCounts, summary
from streamrx.outputs.lines import readable_line
from streamrx.sources.opening import open_input
from streamrx.stages.frontend.statistics import Statistics
from tests.outputs.frames import ACK, frame, tuned
from tests.outputs.test_files import annotate
from tests.outputs.test_radiotap import GREENFIELD, HALF, HT40, SOUNDING, VHT80


@pytest.mark.parametrize(
    ("found", "name", "traits"),
    [
        (HT40, "HT40 MCS 7 SGI", "[LDPC, STBC, at +10 MHz] data"),
        (GREENFIELD, "HT MCS 0", "[greenfield, Ness 3] data"),
        (VHT80, "VHT80 MCS 9 2SS SGI", "[LDPC, STBC, beamformed, at +30 MHz] 1/1 MPDUs"),
        (HALF, "legacy 4.5 Mb/s", "[10 MHz] ack"),
        (frame(0, ACK, "legacy", rate_mbps=6, bandwidth_mhz=40), "legacy 6 Mb/s", "[40 MHz duplicate] ack"),
        (SOUNDING, "VHT40 MCS 0 3SS", "[sounding]"),
    ],
)
def test_a_line_names_the_frame_and_keeps_its_columns(found, name, traits):
    line = readable_line(found, 0)
    assert line[22:42].rstrip() == name
    assert line[73:].startswith(f"ok          {traits}")


def test_the_summary_tells_sounding_frames_from_those_with_data():
    counts = FrameCounts()
    for found in (SOUNDING, HT40, SOUNDING):
        counts.add(found, 20)
    assert list(summary(Statistics(), counts, 1, 20e6))[1:] == [
        "3 frames: 3 ok.",
        "  2 ok: sounding, which is training with no data",
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("options", "half_width"),
    [
        ({"phy": "vht", "mcs": 3, "bandwidth": 80, "coding": "ldpc", "stbc": 1}, 40e6),
        ({"phy": "greenfield", "mcs": 1, "bandwidth": 40, "extension_streams": 1}, 20e6),
        ({"legacy_rate": 2.25, "bandwidth": 5}, 2.5e6),
        ({"mcs": 8, "sounding": True}, 10e6),
    ],
)
def test_generate_and_decode_annotate_a_frame_alike(tmp_path, options, half_width):
    from sigmf.validate import validate

    path = streamrx.generate_file(tmp_path / "a.sigmf-meta", packets=1, bytes=60, **options)
    (found,) = streamrx.decode(path, bandwidth=options.get("bandwidth"), processes=1, iterations=1)
    document = annotate(tmp_path / "b.sigmf-meta", open_input(path), [found])
    validate(document)
    assert document["global"]["core:extensions"] == [
        {"name": "streamrx", "version": "1.5.0", "optional": True}
    ]
    sent, heard = sorted(document["annotations"], key=lambda each: each["core:label"] != "sent")
    assert (sent["core:freq_lower_edge"], sent["core:freq_upper_edge"]) == (-half_width, half_width)
    facts = {key: value for key, value in sent.items() if key.startswith(("streamrx:", "core:freq"))}
    assert facts.items() <= heard.items()
    assert {f"streamrx:{key}" for key in options.keys() - {"phy", "bandwidth", "legacy_rate"}} <= facts.keys()


def test_an_annotations_band_is_the_frames_own(tmp_path):
    source = open_input(np.zeros((1, 9), np.complex64))
    (found,) = annotate(tmp_path / "a.sigmf-meta", source, [tuned(VHT80, 5.18e9)])["annotations"]
    assert (found["core:freq_lower_edge"], found["core:freq_upper_edge"]) == (5.17e9, 5.25e9)
    assert found["core:label"] == "VHT80 MCS 9 2SS SGI LDPC STBC beamformed ok"


def pictured(**options):
    capture = streamrx.generate(packets=1, bytes=60, **options)
    reading = {"rate": capture.sample_rate, "bandwidth": options["bandwidth"]}
    (found,) = streamrx.decode(capture.samples, **reading, details=True, processes=1, iterations=1)
    return found.plot()


def test_a_sounding_frames_picture_has_every_stream_on_every_antenna():
    figure = pictured(phy="vht", mcs=0, streams=3, rx=2, bandwidth=40, sounding=True)
    assert [[np.isfinite(line.get_ydata()).sum() for line in panel.lines] for panel in figure.axes] == [
        [108] * 3
    ] * 4


def test_a_duplicates_channel_is_drawn_with_a_break_between_its_copies():
    gains = pictured(legacy_rate=24, bandwidth=80).axes[-1].lines[-1].get_ydata()
    assert (np.isfinite(gains).sum(), np.isnan(gains).sum()) == (4 * 48, 3)
