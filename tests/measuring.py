"""Frames with planted faults, and the closed forms of what `measure` should find."""

import numpy as np

import streamrx
from streamrx.stages.channel.impairments import complex_noise
from streamrx.stages.phy import mac
from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.ppdu import Choices, Flags
from streamrx.stages.phy.registry import CHOOSABLE, ppdu_of
from streamrx.stages.phy.transmitter import transmit


def ppdu_for(phy, mcs, width=20, streams=None, ldpc=None, stbc=0, short_gi=False, length=1500, **more):
    length = length * max(width // 20, 1)
    if phy == "legacy":
        return ppdu_of(legacy_format(mcs, width), min(length, 4000))
    choices = Choices(mcs, width, streams, ldpc, stbc, 0, **more)
    return CHOOSABLE[phy].chosen_ppdu(choices, length, Flags(short_gi))


def sent(ppdu, rng):
    def psdu(user):
        if not ppdu.aggregation:
            return mac.with_fcs(rng.bytes(user.length - 4))
        mpdus = [mac.with_fcs(rng.bytes(92)) for _ in range(user.length // 100)]
        return mac.padded(mac.aggregate(mpdus, vht=True), user.length)

    samples = transmit([psdu(user) for user in ppdu.users], ppdu, int(rng.integers(1, 128)))
    return np.pad(samples, ((0, 0), (400 * ppdu.subchannels,) * 2))


def unbalanced(samples, gain_db, degrees):
    gain, phase = 10 ** (gain_db / 20), np.radians(degrees)
    return samples.real + 1j * gain * (samples.imag * np.cos(phase) + samples.real * np.sin(phase))


def noisy(samples, ppdu, snr_db, rng):
    """Each antenna's tones get this SNR, if one stream is cabled to each."""
    variance = ppdu.users[0].format.plan.fft_size / ppdu.used_tones / len(samples) / 10 ** (snr_db / 10)
    return (samples + complex_noise(rng, samples.shape, variance)).astype(np.complex64)


def measured(samples, ppdu, **options):
    options = {"rate": ppdu.sample_rate, "bandwidth": ppdu.bandwidth_mhz, "iterations": 1} | options
    return streamrx.decode(samples.astype(np.complex64), measure=True, processes=1, **options)


def image_db(gain_db, degrees):
    turned = 10 ** (gain_db / 20) * np.exp(1j * np.radians(degrees))
    return 20 * np.log10(abs(1 - turned.conjugate()) / abs(1 + turned))


def noise_evm_db(snr_db, pilots):
    """The pilots' phase errs by half their noise, over their number."""
    return -snr_db + 10 * np.log10(1 + 1 / (2 * pilots))
