"""The block pass's decoders against the transmitter, brute force and other people's waveforms."""

import re
from typing import Annotated

import numpy as np
import pytest

from streamrx.stages import simd
from streamrx.stages.codes.bcc.decoder import viterbi
from streamrx.stages.codes.bits import convolve
from streamrx.stages.first_pass.psdu import (
    CODE,
    MOST_STEPS,
    PATIENCE,
    SOFT_LIMIT,
    SOFT_SCALE,
    Workspace,
    code_row,
    decode_psdu,
    decode_signal,
    fits,
    new_workspace,
    soft_order,
    symbol_count,
)
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, bits_of, legacy_format, word_of
from streamrx.stages.phy.mac import aggregate, find_mpdus, with_fcs
from streamrx.stages.phy.vht import vht_format
from tests.air import max_log_llrs
from tests.formats.outside import GENERATED, generated, ppdu_in

Codes = Annotated[np.ndarray, simd.reads(CODE, 1)]
SoftBits = Annotated[np.ndarray, simd.writes(np.int8, 1)]

FORMATS = [
    *map(legacy_format, LEGACY_RATES),
    *(ht_format(mcs, ldpc=ldpc) for mcs in range(16) for ldpc in (0, 1)),
    *(vht_format(mcs, 20, streams, ldpc) for mcs in range(9) for streams in (1, 2) for ldpc in (0, 1)),
]


@simd.kernel
def _decode(codes: Codes, length: int, patience: int, workspace: Workspace, psdu: simd.OutBits1) -> int:
    if not fits(codes[0], length):
        return 0
    decode_psdu(codes[0], length, patience, workspace[0], psdu)
    return symbol_count(codes[0], length)


@simd.kernel
def _decode_signal(soft: SoftBits, workspace: Workspace) -> int:
    return decode_signal(soft, len(soft) // 2, workspace[0])


@pytest.fixture(scope="module")
def workspace():
    return new_workspace()


def quantised(llr):
    return np.rint(SOFT_SCALE * llr).clip(-SOFT_LIMIT, SOFT_LIMIT).astype(np.int8)


def heard(bits, snr_db, rng):
    """The LLRs of BPSK in noise."""
    mean = 4 * 10 ** (snr_db / 10)
    return mean * (2.0 * bits - 1) + np.sqrt(2 * mean) * rng.standard_normal(bits.shape)


def decoded(workspace, format, llr, length, patience=PATIENCE):
    """From LLRs (symbols, streams, bits a point, tones)."""
    order, psdu = soft_order(format), np.empty(length, np.uint8)
    soft = np.where(order >= 0, quantised(llr).reshape(len(llr), -1)[:, order], 0).ravel()
    workspace["soft"][0, : len(soft)] = soft
    assert _decode(np.array([code_row(format)]), length, patience, workspace, psdu) == len(llr)
    assert np.array_equal(workspace["soft"][0, : len(soft)], soft)
    return psdu.tobytes()


def test_every_format_comes_back_through_noise(workspace):
    rng = np.random.default_rng(0)
    for format in FORMATS:
        for length in (1, 14, *rng.integers(2, 330, 4).tolist(), int(rng.integers(330, 2000))):
            psdu = rng.bytes(length)
            bits = format.code.coded_bits(psdu, int(rng.integers(1, 128)))
            assert decoded(workspace, format, heard(bits, 7, rng), length) == psdu, (format, length)


@pytest.mark.parametrize("ldpc", [0, 1])
def test_the_longest_frames_come_back(workspace, ldpc):
    rng = np.random.default_rng(ldpc)
    for format in ht_format(15, ldpc=ldpc), vht_format(8, 20, 2, ldpc):
        psdu = rng.bytes(format.max_length)
        assert decoded(workspace, format, heard(format.code.coded_bits(psdu, 1), 8, rng), len(psdu)) == psdu


def test_a_frame_fits_only_if_its_soft_bits_do(workspace):
    psdu = np.empty(MOST_STEPS // 8, np.uint8)
    for format in ht_format(0), ht_format(0, ldpc=True), vht_format(8, 20, 2):
        for length in range(len(psdu) - 1, 0, -1):
            if symbols := _decode(np.array([code_row(format)]), length, 0, workspace, psdu):
                break
        assert format.max_length < length
        assert symbols * format.code.width <= workspace["soft"].size
        assert not _decode(np.array([code_row(format)]), 0, 0, workspace, psdu)


def test_formats_beyond_these_decoders_are_refused():
    with pytest.raises(ValueError, match="one encoder"):
        code_row(ht_format(31, 40))
    with pytest.raises(ValueError, match="duplicate"):
        soft_order(legacy_format(6, 40))


def contradiction(soft, words, bits):
    """The summed sizes of the soft bits with which each word's codeword disagrees."""
    generator = np.array([convolve(row).ravel() for row in np.eye(bits, dtype=np.uint8)], np.float32)
    inputs = (np.asarray(words)[:, None] >> np.arange(bits) & 1).astype(np.float32)
    return ((inputs @ generator).astype(np.uint8) & 1 != (soft > 0)) @ np.abs(soft, dtype=np.float32)


def test_a_signal_field_is_the_likeliest_of_all_words(workspace):
    rng = np.random.default_rng(0)
    for soft in rng.integers(-15, 16, (3, 48), np.int8):
        costs = contradiction(soft, np.arange(1 << 18), 24)
        assert costs[_decode_signal(soft, workspace)] == costs.min()


@pytest.mark.parametrize("bits", [24, 48])
def test_signal_fields_in_heavy_noise_are_as_likely_as_the_pipelines(workspace, bits):
    rng, wrong = np.random.default_rng(bits), 0
    for sent in rng.integers(1 << bits - 6, size=100).tolist():
        soft = quantised(heard(convolve(bits_of(sent, bits)).ravel(), -4, rng))
        ours, theirs = _decode_signal(soft, workspace), word_of(viterbi(soft.reshape(-1, 2) / 4))
        assert ours >> bits - 6 == 0
        assert np.ptp(contradiction(soft, [ours, theirs], bits)) == 0
        wrong += ours != sent
    assert 5 < wrong < 95


@pytest.mark.parametrize(("mcs", "snr_db"), [(0, -0.5), (5, 2), (2, 3.5), (7, 6)])
def test_bytes_lose_less_than_a_tenth_of_a_decibel_in_fading(workspace, mcs, snr_db):
    """Ours has that much more signal than the pipeline's decoder, in the same noise."""
    rng, format, errors = np.random.default_rng(mcs), ht_format(mcs), np.zeros(2, int)
    psdu = rng.bytes(4000)
    bits, sent = format.code.coded_bits(psdu, 1), np.frombuffer(psdu, np.uint8)
    for seed in range(10):
        gains = snr_db + rng.uniform(-8, 8, format.tones)
        weaker, stronger = (heard(bits, gains + more, np.random.default_rng(seed)) for more in (0, 0.1))
        ordered = np.zeros((len(bits), format.code.width), np.float32)
        ordered[:, format.code.sources] = weaker
        both = decoded(workspace, format, stronger, len(psdu)), format.code.decide(ordered.ravel(), len(psdu))
        errors += [np.count_nonzero(np.frombuffer(each, np.uint8) != sent) for each in both]
    assert 100 < errors[0] < errors[1] < len(psdu)


def test_sure_but_wrong_soft_bits_are_corrected(workspace):
    rng, format = np.random.default_rng(0), legacy_format(6)
    psdu = rng.bytes(1000)
    llr = 100 * (2.0 * format.code.coded_bits(psdu, 1) - 1)
    llr[::3, ..., :2] *= -1
    assert decoded(workspace, format, llr, len(psdu)) == psdu


def test_patience_decides_how_long_ldpc_tries(workspace):
    rng, format = np.random.default_rng(0), ht_format(1, ldpc=True)
    psdu = rng.bytes(1500)
    llr = heard(format.code.coded_bits(psdu, 1), -0.5, rng)
    assert decoded(workspace, format, llr, len(psdu)) == psdu
    assert decoded(workspace, format, llr, len(psdu), patience=0) != psdu


@pytest.mark.parametrize("ldpc", [0, 1])
def test_mpdus_beyond_a_strike_are_saved(workspace, ldpc):
    rng, format = np.random.default_rng(0), ht_format(3, ldpc=ldpc)
    psdu = aggregate([with_fcs(rng.bytes(992)) for _ in range(4)])
    llr = heard(format.code.coded_bits(psdu, 1), 3, rng)
    struck = slice(len(llr) * 9 // 32, len(llr) * 15 // 32)
    llr[struck] *= rng.choice([-1, 1], llr[struck].shape)
    mpdus, _ = find_mpdus(decoded(workspace, format, llr, len(psdu)), aggregation=True)
    assert [mpdu.offset for mpdu in mpdus if mpdu.fcs_ok] == [4, 2004, 3004]


@pytest.mark.parametrize("name", [name for name in GENERATED if re.match(r"v?ht20(?!.*stbc)", name)])
def test_other_peoples_frames_are_decoded(workspace, name):
    """With an antenna for each stream, all that they need is an FFT and the known cyclic shifts."""
    entry, samples = generated(name)
    ppdu = ppdu_in(entry)
    format, size = ppdu.users[0].format, ppdu.users[0].format.plan.fft_size
    data = samples[:, format.preamble_samples : ppdu.samples].reshape(format.streams, -1, ppdu.guard + size)
    spectra = np.fft.fft(data[..., ppdu.guard :]).swapaxes(0, 1) / format.plan.shift_phases(format.shifts)
    points = spectra[..., format.data_tones] / np.abs(spectra[..., format.plan.pilot_tones]).mean()
    llr = max_log_llrs(points, 1e-3, format)
    assert decoded(workspace, format, llr, ppdu.users[0].length).hex() == entry["psdu"]
