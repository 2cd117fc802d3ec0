"""The words of every kind of `reason` that release 9b99251 gives a frame. Scripts match them.

The signal fields that no flag can send are built here from the standard, with nothing private.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import streamrx

DATA_TONES = [tone for tone in range(-26, 27) if abs(tone) not in (0, 7, 21)]
HT_SIG = {"mcs": 7, "wide": 1, "length": 16, "ones": 3, "aggregation": 1, "stbc": 2, "ldpc": 1, "short_gi": 1}
HT_SIG |= {"extension_streams": 2}
VHT_SIG_A = {"width": 2, "one": 1, "stbc": 1, "group_id": 6, "extra_streams": 3, "partial_aid": 10}
VHT_SIG_A |= {"another_one": 1, "short_gi": 2, "ldpc": 2, "mcs": 4, "beamformed": 1, "last_one": 1}
"""Each field's width in bits, in the order of Tables 19-11 and 21-12."""


def bits_of(value, count):
    return [value >> place & 1 for place in range(count)]


def symbols_of(bits, axes):
    """Rate-1/2 BPSK with a tail, 24 bits to a symbol, each symbol on its own axis."""
    padded = [*bits, *[0] * 6]
    generators = bits_of(0o133, 7)[::-1], bits_of(0o171, 7)[::-1]
    coded = np.stack([np.convolve(padded, taps)[: len(padded)] % 2 for taps in generators], axis=1)
    interleaved = coded.reshape(-1, 3, 16).swapaxes(1, 2).reshape(-1, 48)
    spectra = np.zeros((len(axes), 64), complex)
    spectra[:, DATA_TONES] = (2 * interleaved - 1) * np.array(axes)[:, None]
    spectra[:, [-21, -7, 7, 21]] = [1, 1, 1, -1]
    return np.fft.ifft(spectra, norm="forward")[:, np.arange(-16, 64)].ravel() / np.sqrt(52)


def l_sig(length=48):
    bits = [1, 1, 0, 1, 0, *bits_of(length, 12)]  # 6 Mbit/s
    return symbols_of([*bits, sum(bits) % 2], [1])


def with_crc(widths, values):
    bits = [bit for name, width in widths.items() for bit in bits_of(values.get(name, 0), width)]
    register = 0xFF
    for bit in bits:
        register = register << 1 & 0xFF ^ 0x07 * (bit ^ register >> 7)
    return bits + bits_of(~register, 8)[::-1]


def ht_sig(**fields):
    return symbols_of(with_crc(HT_SIG, {"mcs": 3, "length": 100, "ones": 7} | fields), [1j, 1j])


def vht_sig_a(**fields):
    usual = {"one": 1, "another_one": 1, "last_one": 1, "group_id": 63}
    return symbols_of(with_crc(VHT_SIG_A, usual | fields), [1, 1j])


def clean(**traffic):
    """One frame's samples on one antenna, and no others."""
    capture = streamrx.generate(packets=1, rx=1, channel="awgn", snr=60, **traffic)
    return capture.samples[0, capture.frames[0].start : capture.frames[0].end]


def on_the_air(*pieces):
    """One after another, with a pause at each end and noise 30 dB down."""
    samples = np.pad(np.concatenate(pieces), 800)
    return samples + np.random.default_rng(0).normal(scale=0.022, size=(len(samples), 2)) @ [1, 1j]


def outcomes(source, **options):
    frames = streamrx.decode(source, processes=1, iterations=1, **options)
    for frame in frames:
        assert frame.to_json().get("reason") == frame.to_record()["reason"] == frame.reason
        assert frame.reason is None or type(frame.reason) is str
    return [(frame.status, frame.reason) for frame in frames]


NOT_ALLOWED = "an HT-SIG that is not allowed"
UNSUPPORTED = {
    "2 spatial streams need 2 antennas, but 1 had a signal": [l_sig(), ht_sig(mcs=11)],
    "40 MHz bandwidth, which is more than was asked for": [l_sig(), ht_sig(wide=1)],
    "MCS 33, which has unequal modulation": [l_sig(), ht_sig(mcs=33)],
    "MCS 77, which is reserved": [l_sig(), ht_sig(mcs=77)],
    f"{NOT_ALLOWED}: MCS 32 exists only at 40 MHz": [l_sig(), ht_sig(mcs=32)],
    f"{NOT_ALLOWED}: with the streams of MCS 3, STBC is at most 1, not 2": [l_sig(), ht_sig(stbc=2)],
    f"{NOT_ALLOWED}: there is room for 2 extension streams, not 3": [
        l_sig(),
        ht_sig(stbc=1, extension_streams=3),
    ],
    "a length of 80700 us, where the format allows 5484 us": [l_sig(), ht_sig(mcs=0, length=65535)],
    "80 MHz bandwidth, which is more than was asked for": [l_sig(), vht_sig_a(width=2)],
    "160 MHz bandwidth, which is more than was asked for": [l_sig(), vht_sig_a(width=3)],
    "multi-user VHT (802.11ac): no user": [l_sig(), vht_sig_a(group_id=5)],
    "VHT (802.11ac): VHT has MCS 0 to 9, not 12": [l_sig(), vht_sig_a(mcs=12)],
    "VHT (802.11ac): VHT has no MCS 9 at 20 MHz with this number of streams": [l_sig(), vht_sig_a(mcs=9)],
    "VHT (802.11ac): 5 space-time streams, where 1 to 4 are supported": [l_sig(), vht_sig_a(extra_streams=4)],
    "VHT (802.11ac): STBC and an odd number of space-time streams": [l_sig(), vht_sig_a(stbc=1)],
    "VHT (802.11ac): L-SIG leaves no time for its data": [l_sig(9), vht_sig_a()],
    "HE (802.11ax): a damaged SIG-A": [l_sig(49), l_sig(49)],
    "EHT (802.11be) or later": [l_sig(48), l_sig(48)],
}


@pytest.mark.parametrize("reason", UNSUPPORTED)
def test_a_header_that_cannot_be_followed(reason):
    legacy = clean(legacy_rate=54, bytes=400)
    samples = on_the_air(legacy[:320], *UNSUPPORTED[reason], legacy[400:])
    assert outcomes(samples) == [("unsupported", reason)]


def test_a_frame_that_reaches_beyond_the_band():
    spectrum = np.fft.fft(on_the_air(clean(mcs=1, bytes=100, bandwidth=40)))
    spectrum[: len(spectrum) // 2] = 0
    assert outcomes(on_the_air(np.fft.ifft(spectrum)), rate=40e6, bandwidth=40) == [
        ("unsupported", "40 MHz bandwidth, of which a part is not there")
    ]


def test_a_frame_that_is_cut_short():
    frame, sounding = clean(legacy_rate=6, bytes=100), clean(mcs=24, sounding=True)
    head = frame[: 400 + 10 * 80]
    assert outcomes(on_the_air(frame)[: 800 + len(head) + 40]) == [
        ("truncated", "the input ended after 10 of 35 data symbols")
    ]
    assert outcomes(on_the_air(head, np.zeros(3000))) == [
        ("truncated", "the signal stopped after 10 of 35 data symbols")
    ]
    assert outcomes(on_the_air(head, clean(legacy_rate=24, bytes=400, cfo=60e3))) == [
        ("truncated", "another frame began after 10 of 35 data symbols"),
        ("ok", None),
    ]
    assert outcomes(on_the_air(sounding)[: 800 + 800]) == [("truncated", "the input ended in the training")]


@pytest.mark.parametrize(
    ("traffic", "kept", "reason"),
    [
        ({"legacy_rate": 6, "bytes": 100}, 1240, "samples were lost after 10 of 35 data symbols"),
        ({"mcs": 24, "sounding": True}, 800, "samples were lost in the training"),
    ],
)
def test_a_frame_of_which_samples_were_lost(traffic, kept, reason):
    on_the_air(clean(**traffic)[:kept]).astype("<c8").tofile("gap.sigmf-data")
    about = {"core:datatype": "cf32_le", "core:sample_rate": 20e6, "core:version": "1.2.5"}
    captures = [{"core:sample_start": 0}, {"core:sample_start": 800 + kept, "core:global_index": 9000}]
    Path("gap.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))
    assert outcomes("gap.sigmf-meta") == [("truncated", reason)]


def test_a_wide_frame_among_too_many():
    preamble = np.pad(clean(mcs=0, bandwidth=40, bytes=2000)[:1600], (400, 0))
    *_, last = outcomes(on_the_air(*[preamble] * 17), rate=40e6, bandwidth=40)
    assert last == ("dropped", "16 wide frames that began before it are still being read")


def test_a_frame_that_the_receiver_has_no_time_for():
    # The whole input is there at once, and has more frames than a run will hold.
    frame = np.pad(clean(legacy_rate=54, bytes=14), (160, 0))
    found = outcomes(on_the_air(*[frame] * 3000), replay=1000, delays=["decoder-1=20ms"])
    assert set(found) == {
        ("ok", None),
        ("dropped", "the receiver was too far behind a source that cannot wait"),
    }
