"""The recordings of rough air and faulty radios in the shared data, decoded as a user would."""

import hashlib
import json
import re

import pytest

from tests.decoding import run_here
from tests.shared_data import described, listed, shared_file

ACK_BYTES = 14
"""Another station's acknowledgement may be decoded too, though the manifest does not list it."""


def sha256_of(text, offset=0, length=None):
    return hashlib.sha256(bytes.fromhex(text)[offset:][:length]).hexdigest()


def sound_mpdus(frames):
    return [
        sha256_of(frame["psdu"], mpdu["offset"], mpdu["length"])
        for frame in frames
        for mpdu in frame["mpdus"]
        if mpdu["fcs_ok"] and mpdu["length"] > ACK_BYTES
    ]


@pytest.mark.parametrize("name", listed("field"))
@pytest.mark.parametrize("triage", ["--no-triage", "--triage"])
def test_a_recording_gives_as_many_mpdus_as_it_should_and_no_others(name, triage):
    entry = described("field", name)
    result = run_here(
        "decode", shared_file(f"field/{name}"), *entry["flags"], triage, "--processes", 1, "--json"
    )
    sound = set(sound_mpdus(map(json.loads, result.stdout.splitlines())))
    assert sound <= set(entry["mpdu_sha256"])
    assert len(sound) >= entry["at_least"]


@pytest.mark.parametrize("name", [name for name in listed("field/more") if not name.startswith("csi_")])
@pytest.mark.parametrize("triage", ["--no-triage", "--triage"])
def test_a_further_recording_gives_what_it_should_or_advice_that_leads_there(name, triage):
    entry = described("field/more", name)
    command = (
        "decode",
        shared_file(f"field/more/{name}"),
        *entry["options"],
        triage,
        "--processes",
        1,
        "--json",
    )
    result, expected = run_here(*command), entry["expected"]
    assert not [words for words in expected.get("stderr_lacks", ()) if words in result.stderr]
    if advice := re.search(r"Frames appear with (.*)\.", result.stderr):
        assert name == "starts_on_q.dat"
        result = run_here(*command, *advice[1].split())
    frames = list(map(json.loads, result.stdout.splitlines()))
    assert set(sound_mpdus(frames)) <= set(expected["mpdu_sha256"])
    assert len(sound_mpdus(frames)) >= expected["at_least"]
    assert len(frames) == expected.get("frames", len(frames))
    counts = re.search(r"(\d+) bursts?, (\d+) preambles?, (\d+) header", result.stderr).groups()
    assert int(counts[0]) >= int(counts[1]) >= int(counts[2]) == len(frames)
    for key in expected.keys() & {"bandwidth_mhz", "offset_hz", "frequency_hz"}:
        assert {frame[key] for frame in frames} == {expected[key]}
    if "psdu_sha256" in expected:
        assert [sha256_of(frame["psdu"]) for frame in frames] == expected["psdu_sha256"]
