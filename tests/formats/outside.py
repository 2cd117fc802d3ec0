"""The frames that other projects made, as shared/formats describes them."""

import numpy as np

from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.vht import vht_format
from tests.air import outside_waveform
from tests.shared_data import described, listed, shared_file

GENERATED = [name for name in listed("formats/generated") if not name.startswith("11b")]


def generated(name):
    """The manifest's entry, and the samples."""
    return described("formats/generated", name), np.load(shared_file(f"formats/generated/{name}"))


def ppdu_in(entry):
    mcs, bandwidth, ldpc = entry["mcs"], entry["bandwidth_mhz"], entry["coding"] == "ldpc"
    length, short_gi = len(entry["psdu"]) // 2, entry["gi"] == "short"
    if entry["mode"] == "vht":
        format = vht_format(mcs, bandwidth, entry["streams"], ldpc, entry["stbc"])
        return ppdu_of(format, entry["apep_length"], short_gi)
    if entry["mode"] in ("dup", "11p"):
        return ppdu_of(legacy_format(LEGACY_RATES[mcs], bandwidth), length)
    format = ht_format(mcs, bandwidth, ldpc, entry["stbc"], greenfield=entry["mode"] == "greenfield")
    return ppdu_of(format, length, short_gi, entry["aggregation"])


def any_outside(name):
    """The samples, the PPDU and the PSDU of one of those, or of shared/waveforms."""
    if name in GENERATED:
        entry, samples = generated(name)
        return samples, ppdu_in(entry), bytes.fromhex(entry["psdu"])
    waveform = outside_waveform(name)
    return waveform.samples, waveform.ppdu, waveform.psdu
