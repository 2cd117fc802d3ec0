"""The block pass's decoders against the transmitter, brute force and other people's waveforms."""

from typing import Annotated

import numpy as np
import pytest

from streamrx.stages import simd
from streamrx.stages.first_pass.psdu import (
    CODE,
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
from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format
from streamrx.stages.phy.vht import vht_format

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
