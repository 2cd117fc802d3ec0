import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamrx.errors import InputError, RunError
from streamrx.files.destinations import DETAILS, PCAP, TRACE, Destinations
from streamrx.files.writing import Output
from streamrx.outputs.annotations import Annotations, claim_metadata
from streamrx.outputs.details import FILE_PATTERN, FrameChoice
from streamrx.outputs.lines import readable_line
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Watched
from tests.outputs.frames import FRAMES
from tests.sources.reading import read, recording, written
from tests.sources.test_sigmf import DATA, core, save
from tests.sources.test_wav import chunk, layout, wav


def test_readable_lines():
    assert [" ".join(readable_line(frame, 0).split()[3:]) for frame in FRAMES[:2]] == [
        "legacy 24 Mb/s 14 B 17.2 dB -3.1 kHz ok ack > 02:00:00:00:00:01",
        "HT MCS 11 69 B 17.2 dB -3.1 kHz ok data 02:00:00:00:00:02 > 02:00:00:00:00:01",
    ]
    assert readable_line(FRAMES[3], 0).endswith("unsupported VHT\n")
    assert "partial     2/3 MPDUs" in readable_line(FRAMES[4], 0)


def annotate(path, source, frames=FRAMES[:2]):
    annotations = Annotations(path, Watched(source), claim_metadata(path, source, Destinations(source.paths)))
    for frame in frames:
        annotations.add(frame)
    annotations.close()
    return json.loads(path.read_text())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "data", [DATA, wav(layout(), chunk(b"data", DATA), chunk(b"LIST", b"ab"))], ids=["raw", "wav"]
)
def test_annotations_are_valid_sigmf_that_leads_back_to_the_samples(tmp_path, data):
    from sigmf.validate import validate

    path = tmp_path / "capture.sigmf-meta"
    document = annotate(path, open_input(written(tmp_path / "capture.bin", data)))
    validate(document)
    assert path not in open_input(tmp_path / "capture.bin").paths  # so the same command can run again
    assert_array_equal(read(path), recording())
    spans = [
        (a["core:sample_start"], a["core:sample_count"], a["core:label"]) for a in document["annotations"]
    ]
    assert spans == [(410, 900, "legacy 24 Mb/s ok"), (20410, 900, "HT MCS 11 ok")]


def test_annotations_keep_what_the_recording_said_but_not_an_earlier_decoding(tmp_path):
    meta = save(
        tmp_path, author="a radio", offset=1000, captures=[core(sample_start=1000, frequency=2.412e9)]
    )
    own = [core(sample_start=99_000, label="late"), core(sample_start=5000, label="between")]
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"annotations": own}))
    annotate(tmp_path / "once.sigmf-meta", open_input(meta))
    document = annotate(tmp_path / "twice.sigmf-meta", open_input(tmp_path / "once"))
    assert [a["core:sample_start"] for a in document["annotations"]] == [1410, 5000, 21410, 99_000]
    assert document["captures"] == [core(sample_start=1000, frequency=2.412e9)]
    assert document["global"]["core:author"] == "a radio"


def test_annotations_of_samples_that_no_file_beside_them_holds(tmp_path):
    document = annotate(tmp_path / "a.sigmf-meta", open_input(np.zeros((2, 9), np.complex64)))
    assert document["global"]["core:metadata_only"]
    assert document["global"]["core:num_channels"] == 2


def test_no_output_overwrites_an_input_by_any_name(tmp_path):
    capture = written(tmp_path / "capture", b"precious")
    (tmp_path / "soft").symlink_to(capture)
    (tmp_path / "hard").hardlink_to(capture)
    (tmp_path / "frame-000003.png").symlink_to(capture)
    for name in ("capture", "soft", "hard", f"../{tmp_path.name}/capture"):
        with pytest.raises(InputError, match="would overwrite the input"):
            Destinations([capture]).claim("--pcap", tmp_path / name, PCAP)
    with pytest.raises(InputError, match="would overwrite the input"):
        Destinations([capture]).claim_directory("--details", tmp_path, FILE_PATTERN, DETAILS)
    assert capture.read_bytes() == b"precious"


def test_outputs_cannot_share_a_file_that_is_yet_to_be_made(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "new")
    destinations = Destinations([])
    destinations.claim_directory("--details", tmp_path, FILE_PATTERN, DETAILS)
    destinations.claim("--pcap", tmp_path / "new", PCAP)
    with pytest.raises(InputError, match="the output of --pcap"):
        destinations.claim("--trace", tmp_path / "link", TRACE)
    with pytest.raises(InputError, match="the output of --details"):
        destinations.claim("--trace", tmp_path / "frame-000000.npz", TRACE)
    destinations.claim("--trace", Path(os.devnull), TRACE)
    destinations.claim("--annotate", Path(os.devnull), None)
    assert not (tmp_path / "new").exists()


def test_unwritable_outputs_are_refused_and_others_left_as_they_were(tmp_path):
    Destinations(force=True).claim("--pcap", written(tmp_path / "old", b"kept"), PCAP)
    assert (tmp_path / "old").read_bytes() == b"kept"
    for path in (tmp_path, tmp_path / "no" / "folder", tmp_path / "old" / "x", tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="Cannot write --pcap"):
            Destinations([]).claim("--pcap", path, PCAP)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_fails_the_run():
    output = Output(Path("/dev/full"))
    with pytest.raises(RunError, match="No space left"):
        output.write(b"x")
    output.close()


@pytest.mark.parametrize(
    ("text", "chosen"),
    [("0, 3-4", [0, 3, 4]), ("failed", [2, 3, 4]), ("ALL", [0, 1, 2, 3, 4]), ("1,failed", [1, 2, 3, 4])],
)
def test_choosing_frames(text, chosen):
    assert [frame.index for frame in FRAMES if FrameChoice(text).includes(frame)] == chosen


@pytest.mark.parametrize("text", ["", "5-2", "-1", "first", "1,,2"])
def test_a_bad_choice_of_frames(text):
    with pytest.raises(InputError, match="--frames"):
        FrameChoice(text)
