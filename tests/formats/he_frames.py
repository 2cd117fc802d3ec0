"""The shared HE and multi-user frames, and the same from our own transmitter."""

import json
from functools import cache

import numpy as np

from streamrx.stages.phy import vht
from streamrx.stages.phy.he import sig_b
from streamrx.stages.phy.he.format import KINDS, Allotment, Shape
from streamrx.stages.phy.he.phy import HE
from streamrx.stages.phy.he.sig_a import SigA
from streamrx.stages.phy.he.signals import composed
from streamrx.stages.phy.he.units import Unit
from streamrx.stages.phy.legacy import word_of
from tests import shared_data


@cache
def entries():
    """By name. There are none without the shared data."""
    path = shared_data._SHARED / "formats/he/manifest.json"
    return (
        {each["file"].removesuffix(".npy"): each for each in json.loads(path.read_text())}
        if path.exists()
        else {}
    )


def samples_of(entry):
    return np.load(shared_data.shared_file(f"formats/he/{entry['file']}"))


def users_of(entry):
    return entry.get("users", [entry])


def psdus_of(entry):
    return [bytes.fromhex(user["psdu"]) for user in users_of(entry)]


def unpadded_length(user):
    sizes = [4 + len(mpdu) // 2 for mpdu in user["mpdus"]]
    return sum(size + -size % 4 for size in sizes[:-1]) + sum(sizes[-1:])


def ppdu_like(entry):
    """From what its sender chose. All lengths are worked out anew."""
    bits, users = np.array(list(entry["sig_a"]), np.uint8), users_of(entry)
    if entry["mode"] == "vht_mu":
        positions = [(user["position"], user["streams"], user["coding"] == "ldpc") for user in users]
        sig = vht.VhtSigA(group_id=entry["group_id"], short_gi=entry["gi"] == "short").with_positions(
            positions
        )
        chosen = ([user[key] for user in users] for key in ("mcs", "apep_length"))
        return vht.for_several(sig, entry["bandwidth_mhz"], *chosen)
    kind = next(n for n, name in enumerate(KINDS) if name in entry["mode"].split("_")[:2])
    theirs = SigA.parse(word_of(bits), kind)
    free = ("beam_change", "uplink", "colour", "spatial_reuse", "width", "txop", "mcs", "dcm")
    sig = SigA(kind, **{name: getattr(theirs, name) for name in free})
    shape = Shape(
        entry["bandwidth_mhz"], kind, round(20 * entry["gi_us"]), entry["ltf"], entry["n_ltf"], 0,
        entry["midamble_period"], entry["stbc"], entry.get("masked_ltf", 0),
    )  # fmt: skip
    stations = [
        sig_b.Station(
            Allotment(
                user.get("mcs", theirs.mcs),
                user["streams"],
                user.get("coding", "ldpc") == "ldpc",
                user.get("dcm", 0),
                Unit(user["ru_size"], user["ru_number"]),
                user.get("first_stream", 0),
            ),
            user.get("sta_id"),
            bool(theirs.beamformed),
        )
        for user in users
    ]
    common = (
        sig_b.Common(tuple(entry["allocation"]), tuple(entry["centre_26"]))
        if entry.get("allocation")
        else None
    )
    padding = 80 * (4 - entry["a"]) + 20 * entry["extension_us"] if entry["extension_us"] else 0
    return composed(HE, sig, shape, stations, list(map(unpadded_length, users)), padding, common)
