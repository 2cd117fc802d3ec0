"""The `Observation`: data tones with the track taken out, and the channel from the long training."""

import numpy as np

from streamrx.stages.burst import Observation
from streamrx.stages.frontend.arrays import Counts1, Doubles, Doubles1, Doubles2
from streamrx.stages.frontend.payload.layout import Layout
from streamrx.stages.frontend.payload.tracking import Track, radians_a_tone
from streamrx.stages.frontend.phasors import phasor, squared
from streamrx.stages.simd.kernel import (
    Complexes,
    Complexes3,
    Floats3,
    OutComplexes3,
    OutFloats2,
    OutFloats3,
    kernel,
)


def observe(
    spectra: Complexes, layout: Layout, symbols: int, track: Track, narrow: Doubles
) -> tuple[Observation, float]:
    """The observation of so many data symbols, zeros where `spectra` has run out, and its linear SNR."""
    antennas, streams, tones = spectra.shape[1], layout.training.shape[1], len(layout.plan.data_tones)
    received = np.zeros((symbols, antennas, tones), np.complex64)
    channel = np.zeros((antennas, streams, tones), np.complex64)
    variance, noise = np.empty(channel.shape, np.float32), np.empty((antennas, tones), np.float32)
    snr = _observe(
        spectra,
        layout.training,
        layout.first_data,
        layout.plan.data_tones,
        radians_a_tone(layout.plan),
        layout.times,
        track.phases,
        track.sfo,
        track.gain_rate,
        track.white,
        narrow,
        received,
        channel,
        variance,
        noise,
    )
    return Observation(received, channel, variance, noise), snr


@kernel
def _observe(
    spectra: Complexes3,
    training: Floats3,
    first_data: int,
    tones: Counts1,
    slope: float,
    times: Doubles1,
    phases: Doubles1,
    sfo: float,
    gain_rate: float,
    white: Doubles1,
    narrow: Doubles2,
    received: OutComplexes3,
    channel: OutComplexes3,
    channel_variance: OutFloats3,
    noise: OutFloats2,
) -> float:
    """Take the track out, scale each antenna to unit noise, and invert the training. Returns the SNR."""
    antennas, streams, count = channel.shape
    turns, wrap = np.empty(count, np.complex64), spectra.shape[2] - 1
    for n in range(len(spectra)):
        tilt = sfo * times[n] * slope
        turn, step = phasor(-phases[n] - tilt * tones[0]) * (1 / (1 + gain_rate * times[n])), phasor(-tilt)
        turns[0] = turn
        for i in range(1, count):
            stride = step
            for _ in range(tones[i - 1] + 1, tones[i]):  # Over a pilot, or the gap round the carrier.
                stride *= step
            turn *= stride
            turns[i] = turn
        for antenna in range(antennas):
            spectrum, scale = spectra[n, antenna], np.float32(1 / np.sqrt(white[antenna]))
            if n >= first_data:
                points = received[n - first_data, antenna]
                for i in range(count):
                    point = spectrum[tones[i] & wrap] * turns[i]
                    points[i] = complex(point.real * scale, point.imag * scale)
            elif n < len(training):
                for stream in range(streams):
                    for i in range(count):
                        k = tones[i] & wrap
                        weight = training[n, stream, k] * scale / len(training)
                        channel[antenna, stream, i] += spectrum[k] * turns[i] * weight
    signal, live = 0.0, 0
    for antenna in range(antennas):
        energy = error = 0.0
        for i in range(count):
            noise[antenna, i] = max(1.0, narrow[antenna, tones[i] & wrap] / white[antenna])
            for stream in range(streams):
                channel_variance[antenna, stream, i] = noise[antenna, i] / len(training)
                energy += squared(channel[antenna, stream, i])
                error += channel_variance[antenna, stream, i]
        if energy:
            signal, live = signal + (energy - error) / count, live + 1
    return signal / max(live, 1)
