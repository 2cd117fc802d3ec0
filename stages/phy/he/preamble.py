"""The fields that HE sends before its data (27.3.11)."""

from dataclasses import replace

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.codes.bits import convolve
from streamrx.stages.constellation import modulate
from streamrx.stages.phy import repeated
from streamrx.stages.phy.he import sig_b, units
from streamrx.stages.phy.he.format import BOOST, ER, MU, SU, TB
from streamrx.stages.phy.he.sig_a import STEP
from streamrx.stages.phy.he.signals import Signals, shape_of, station_of
from streamrx.stages.phy.he.training import short_training
from streamrx.stages.phy.legacy import SIG_RATE, LSig, legacy_preamble, sig_field
from streamrx.stages.phy.ofdm import LEGACY_FFT, LEGACY_PILOTS, LEGACY_TONES, Field, subchannel_bins
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.phy.transmitter import shared_field, training_field

_FIRST_PUNCTURED_WIDTH = 4


def preamble_of(ppdu: Ppdu) -> list[Field]:
    return [*_signal_fields(ppdu), _short_training(ppdu), training_field(ppdu)]


def _signal_fields(ppdu: Ppdu) -> list[Field]:
    """With the legacy training, whose tones are as strong as theirs."""
    assert isinstance(ppdu.signal, Signals)
    sig, l_sig = ppdu.signal.sig, LSig(SIG_RATE, ppdu.signal.l_sig_length)
    short, long, like = legacy_preamble(l_sig, ppdu.transmit_antennas, ppdu.bandwidth_mhz)
    boost, count = BOOST if sig.kind == ER else 1, ppdu.subchannels

    narrow = sig_field(l_sig.bits(), (1,), 1, first=0).spectra.repeat(2, axis=0)
    narrow[..., repeated.EDGE_TONES] = boost * repeated.EDGE_SIGNS
    symbols = np.concatenate([narrow.repeat(count, axis=1), _later_symbols(ppdu)])
    spectra = np.empty((len(symbols), 1, count * LEGACY_FFT), np.complex128)
    spectra[:, 0, subchannel_bins(count)] = symbols

    is_sent = np.zeros(count * LEGACY_FFT)
    is_sent[subchannel_bins(count)[_subchannels_of(ppdu)]] = 1
    tones = repeated.PLAN.used_tones * is_sent.mean() * count
    fields = [
        short._replace(
            spectra=short.spectra * boost,
            tones=tones * np.count_nonzero(short.spectra) / (count * len(LEGACY_TONES)),
        ),
        long._replace(spectra=long.spectra * boost, tones=tones),
        like._replace(spectra=spectra, tones=tones),
    ]
    fields = [field._replace(spectra=field.spectra * is_sent) for field in fields]
    if sig.beam_change or sig.kind not in (SU, ER):
        return fields
    format, plan = ppdu.users[0].format, replace(like.plan, rotation=None)
    signs = format.training.mapping[:, :1]
    return [
        field._replace(plan=plan, spectra=field.spectra * signs, shifts=format.shifts) for field in fields
    ]


def _later_symbols(ppdu: Ppdu) -> Complexes:
    """SIG-A and any SIG-B: (symbols, subchannels, 64)."""
    assert isinstance(ppdu.signal, Signals)
    sig, count, bits = ppdu.signal.sig, ppdu.subchannels, ppdu.signal.bits()
    points = repeated.points_of(repeated.code_of(), bits)
    if sig.kind == ER:  # Each comes again, not interleaved. The first copy is turned, which marks this kind.
        copies = modulate(convolve(bits).reshape(2, 1, -1)) * np.array([[1j], [1]], np.complex64)
        points = np.stack([points, copies], axis=1).reshape(4, -1)
    points = points[:, None].repeat(count, axis=1)
    if sig.kind == MU:
        field = sig_b.SigB(
            ppdu.signal.common, shape_of(ppdu).sig_b_symbols, list(map(station_of, ppdu.users))
        )
        points = np.concatenate([points, sig_b.points_of(sig, field)[:, np.arange(count) % 2]])
    pilots = LEGACY_PILOTS.take(repeated.FIRST_SYMBOL + np.arange(len(points)), axis=0, mode="wrap")
    return repeated.PLAN.filled(points, pilots).astype(np.complex64)


def _subchannels_of(ppdu: Ppdu) -> list[int]:
    """Those in which it sends these fields."""
    assert isinstance(ppdu.signal, Signals)
    sig, count = ppdu.signal.sig, ppdu.subchannels
    if sig.kind == TB:
        return list(units.subchannels_of(station_of(ppdu.users[0]).own.unit, count))
    is_punctured = sig.width >= _FIRST_PUNCTURED_WIDTH
    return [
        n for n in range(count) if not (is_punctured and ppdu.signal.common.allocations[n] == sig_b.EMPTY)
    ]


def _short_training(ppdu: Ppdu) -> Field:
    """Each unit has the power that it has in the data."""
    kind, count, spectra = shape_of(ppdu).kind, ppdu.subchannels, []
    sequence = short_training(count, kind == TB) * (1 + 1j) / np.sqrt(2) * (BOOST if kind == ER else 1)
    for user in ppdu.users:
        tones = units.tones_of(station_of(user).own.unit, count)
        own = np.zeros((1, user.format.space_time_streams, len(sequence)), np.complex128)
        own[..., tones] = sequence[tones] * np.sqrt(len(tones) / np.count_nonzero(sequence[tones]))
        spectra.append(own)
    return shared_field(ppdu, spectra)._replace(guard=0, period=count * STEP * (1 + (kind == TB)))
