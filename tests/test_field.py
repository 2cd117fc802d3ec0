"""The recordings of rough air and faulty radios in the shared data, decoded as a user would."""

import hashlib
import json

import pytest

from tests.decoding import run_here
from tests.shared_data import described, listed, shared_file

ACK_BYTES = 14
"""Another station's acknowledgement may be decoded too, though the manifest does not list it."""


@pytest.mark.parametrize("name", listed("field"))
@pytest.mark.parametrize("triage", ["--no-triage", "--triage"])
def test_a_recording_gives_as_many_mpdus_as_it_should_and_no_others(name, triage):
    entry = described("field", name)
    result = run_here(
        "decode", shared_file(f"field/{name}"), *entry["flags"], triage, "--processes", 1, "--json"
    )
    sound = {
        hashlib.sha256(bytes.fromhex(frame["psdu"])[mpdu["offset"] :][: mpdu["length"]]).hexdigest()
        for frame in map(json.loads, result.stdout.splitlines())
        for mpdu in frame["mpdus"]
        if mpdu["fcs_ok"] and mpdu["length"] > ACK_BYTES
    }
    assert sound <= set(entry["mpdu_sha256"])
    assert len(sound) >= entry["at_least"]
