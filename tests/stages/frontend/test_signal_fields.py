"""Signal fields that are damaged, or announce what we cannot decode."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrx.stages.channel.impairments import with_carrier_offset
from streamrx.stages.codes.bits import convolve
from streamrx.stages.phy.ht import HtSig, ht_format
from streamrx.stages.phy.legacy import LSig, legacy_format, legacy_preamble, sig_field
from streamrx.stages.phy.ofdm import LEGACY_PLAN
from streamrx.stages.phy.transmitter import waveform
from streamrx.stages.phy.vht import VhtSigA
from tests.air import acquire, faded, fault_of, made, noisy, plain_decode, scene

NEXT, NEXT_PSDU = made(legacy_format(24), 40)
FILLER = made(legacy_format(54), 400)[0][:, 400:]


def signal_symbols(bits, axes):
    points = (
        2.0 * convolve(np.array(bits, np.uint8)).reshape(-1, 48)[:, legacy_format(6).code.sources[0, 0]] - 1
    )
    spectra = np.zeros((len(points), 64), complex)
    spectra[:, LEGACY_PLAN.data_tones] = points * np.array(axes)[:, None]
    spectra[:, LEGACY_PLAN.pilot_tones] = [1, 1, 1, -1]
    return (np.fft.ifft(spectra, norm="forward") / np.sqrt(52))[:, np.arange(-16, 64)].reshape(1, -1)


def bursts_before_the_next_frame(*fields):
    *bursts, last = acquire(noisy(scene(100, *fields, FILLER, 100, NEXT), 25))[0]
    assert plain_decode(last) == NEXT_PSDU
    return bursts


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"mcs": 11}, "2 spatial streams need 2 antennas"),
        ({"stbc": 2}, "STBC is at most 1"),
        ({"wide": 1}, "40 MHz bandwidth"),
        ({"wide": 1, "ldpc": 1}, "40 MHz bandwidth"),
        ({"mcs": 32}, "MCS 32 exists only at 40 MHz"),
        ({"stbc": 1, "extension_streams": 3}, "room for 2 extension streams"),
        ({"mcs": 33}, "MCS 33, which has unequal modulation"),
        ({"mcs": 76}, "MCS 76, which has unequal modulation"),
        ({"mcs": 77}, "MCS 77, which is reserved"),
        ({"mcs": 0, "length": 65535}, "5484 us"),
    ],
)
def test_an_unsupported_ht_frame_comes_with_its_reason(fields, reason):
    signal = HtSig(**{"mcs": 3, "length": 100} | fields)
    (burst,) = bursts_before_the_next_frame(
        waveform(legacy_preamble(LSig(6, 48), 1)), waveform([sig_field(signal.bits(), (1j, 1j), 1)])
    )
    assert (fault_of(burst), burst.observations) == ("unsupported", ())
    assert (burst.ppdu.facts()["format"], burst.ppdu.facts()["mcs"], burst.ppdu.facts()["length"]) == (
        "ht",
        signal.mcs,
        signal.length,
    )
    assert reason in burst.reason.text


def test_a_dead_antenna_does_not_count_towards_the_streams():
    samples = noisy(faded(made(ht_format(9), 100)[0], 2), 30)
    samples[1] = 0
    (burst,), _ = acquire(samples)
    assert burst.reason.text == "2 spatial streams need 2 antennas, but 1 had a signal"


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (VhtSigA(group_id=5), "multi-user VHT (802.11ac)"),
        (VhtSigA(width=2), "80 MHz bandwidth"),
        (VhtSigA(mcs=9), "no MCS 9 at 20 MHz"),
        (VhtSigA(extra_streams=4), "5 space-time streams"),
        (VhtSigA(stbc=1), "STBC and an odd number"),
    ],
)
def test_an_unsupported_vht_frame_comes_with_its_reason(signal, reason):
    fields = waveform(legacy_preamble(LSig(6, 48), 1)), signal_symbols(signal.bits(), [1, 1j])
    (burst,) = bursts_before_the_next_frame(*fields)
    assert (fault_of(burst), burst.ppdu.facts()["format"]) == ("unsupported", "vht")
    assert reason in burst.reason.text


@pytest.mark.parametrize(
    ("length", "name"), [(49, "HE (802.11ax)"), (50, "HE (802.11ax)"), (48, "EHT (802.11be)")]
)
def test_a_repeated_legacy_signal_field(length, name):
    preamble = waveform(legacy_preamble(LSig(6, length), 1))
    (burst,) = bursts_before_the_next_frame(preamble, preamble[:, 320:])
    assert (fault_of(burst), burst.reason.text[: len(name)]) == ("unsupported", name)


def test_greenfield_with_unequal_modulation():
    training = waveform(legacy_preamble(LSig(6, 48), 1))[:, :320]
    (burst,) = bursts_before_the_next_frame(training, signal_symbols(HtSig(40, length=9).bits(), [1j, 1j]))
    assert (fault_of(burst), burst.ppdu.facts()["greenfield"]) == ("unsupported", True)
    assert burst.reason.text == "MCS 40, which has unequal modulation"


@given(st.lists(st.integers(0, 1), min_size=18, max_size=18))
def test_any_legacy_signal_field(bits):
    bits = np.array(bits + [0] * 6, np.uint8)
    training = waveform(legacy_preamble(LSig(6, 48), 1))[:, :320]
    bursts = bursts_before_the_next_frame(training, signal_symbols(bits, [1]))
    signal = LSig.parse(bits)
    announced = [(burst.ppdu.facts()["rate_mbps"], burst.ppdu.facts()["length"]) for burst in bursts]
    assert announced == ([(signal.rate_mbps, signal.length)] if signal else [])


@given(
    st.builds(
        HtSig,
        mcs=st.integers(0, 7) | st.integers(0, 127),
        length=st.integers(0, 65535),
        short_gi=st.booleans(),
    ),
    st.sets(st.integers(0, 41), max_size=1),
)
def test_any_ht_signal_field(signal, flipped):
    bits = signal.bits()
    bits[list(flipped)] ^= 1
    bursts = bursts_before_the_next_frame(
        waveform(legacy_preamble(LSig(6, 48), 1)), signal_symbols(bits, [1j, 1j])
    )
    announced = [(burst.ppdu.facts()["mcs"], burst.ppdu.facts()["length"]) for burst in bursts]
    assert announced == ([] if flipped else [(signal.mcs, signal.length)])


@pytest.mark.parametrize(("antennas", "snr_db"), [(1, 1), (4, -4), (8, -6)])
def test_headers_are_read_at_the_lowest_snr_that_data_can_bear(antennas, snr_db):
    samples, _ = made(ht_format(0), 20)
    spaced = with_carrier_offset(np.tile(scene(333, samples), (antennas, 100)), 200e3)
    bursts, _ = acquire(noisy(spaced, snr_db))
    assert sum(burst.ppdu.facts()["mcs"] == 0 and fault_of(burst) is None for burst in bursts) >= 97
