"""The shared HE and multi-user frames, and the same from our own transmitter."""

import numpy as np

import streamrx
from streamrx.stages.channel.impairments import complex_noise, with_carrier_offset, with_clock_offset
from streamrx.stages.channel.multipath import Multipath, delay_profile
from streamrx.stages.phy import vht
from streamrx.stages.phy.he import sig_b
from streamrx.stages.phy.he.format import KINDS, Allotment, Shape
from streamrx.stages.phy.he.phy import HE
from streamrx.stages.phy.he.sig_a import SigA
from streamrx.stages.phy.he.signals import composed
from streamrx.stages.phy.he.units import Unit
from streamrx.stages.phy.legacy import word_of
from tests import shared_data

FOLDER = "formats/he"


def names(*parts):
    """Of the files that have any of these parts in their names."""
    found = shared_data.listed(FOLDER)
    return [name for name in found if any(part in name for part in parts or [""])] or found


def entry_of(name):
    return shared_data.described(FOLDER, name)


def samples_of(entry):
    return np.load(shared_data.shared_file(f"{FOLDER}/{entry['file']}"))


def users_of(entry):
    return entry.get("users", [entry])


def psdus_of(entry):
    return [bytes.fromhex(user["psdu"]) for user in users_of(entry)]


def as_received(entry, seed=0, antennas=None, snr_db=45):
    """Through 50 ns of multipath, 100 kHz and 20 ppm off. libcrafter's have had a channel of their own."""
    rng, count = np.random.default_rng(seed), entry["bandwidth_mhz"] // 20
    samples = np.pad(samples_of(entry), ((0, 0), (500 * count, 500 * count)))
    if "libcrafter" in entry["file"]:
        return samples
    streams = max(user.get("first_stream", 0) + user["streams"] for user in users_of(entry))
    paths = Multipath(
        delay_profile("exponential", count),
        antennas or streams + (streams > 1),
        len(samples),
        rng,
        0,
        20e6 * count,
    )
    samples = with_clock_offset(paths.apply(samples), 20, count, 256 * count)
    return with_carrier_offset(samples, 100e3, 20e6 * count) + complex_noise(
        rng, samples.shape, 10 ** (-snr_db / 10)
    )


def decoded(samples, bandwidth, **options):
    return streamrx.decode(samples, rate=1e6 * bandwidth, bandwidth=bandwidth, **{"iterations": 2} | options)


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
