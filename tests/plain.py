"""A textbook receiver, from samples to the PSDU, against which ours must lose nothing.

One pass: the carrier offset from the legacy training, least squares on each tone, one phase a symbol from its
pilots, MMSE, and a hard decision. It is told where the frame starts, its format and its sender's clock. It
shares only the formats' tables and the code's own decoder with the product.
"""

import numpy as np

from streamrx.stages.phy.ofdm import L_LTF_ENDS
from tests.air import max_log_llrs


def plain_psdu(samples, start, ppdu, clock_ppm=0.0, follows_gain=False):
    """`samples` (antennas, n) are at the frame's own rate. With `follows_gain`, pilots set the size too."""
    format, plan = ppdu.users[0].format, ppdu.users[0].format.plan
    frame = np.pad(samples[:, start:].astype(complex), ((0, 0), (0, plan.fft_size)))
    frame = _without_carrier_offset(frame, ppdu.subchannels)

    def spectra(ends):
        """(symbols, antennas, FFT size), from windows that begin a little early."""
        ends = np.array(ends) / (1 + clock_ppm * 1e-6)
        stops = np.rint(ends).astype(int) - ppdu.guard // 4
        windows = frame[:, stops[:, None] + np.arange(-plan.fft_size, 0)].swapaxes(0, 1)
        turns = np.exp(2j * np.pi * np.outer(ends - stops, np.fft.fftfreq(plan.fft_size)))
        return np.fft.fft(windows, norm="ortho") * turns[:, None]

    first, second = spectra(ppdu.subchannels * np.array(L_LTF_ENDS))
    noise = np.mean(np.abs(first - second) ** 2) / 2 + 1e-7 * np.mean(np.abs(first) ** 2)
    channel = np.einsum("nak,nsk->ask", spectra(format.training.ends), format.training.spectra)
    channel /= len(format.training.ends)
    heard, sent = spectra(ppdu.table.data_ends), format.pilots_of(range(ppdu.symbols))
    due = np.einsum("asp,nsp->nap", channel[:, : sent.shape[1], plan.pilot_tones], sent)
    factors = np.sum(heard[..., plan.pilot_tones] * due.conj(), (1, 2)) / np.sum(np.abs(due) ** 2, (1, 2))
    heard /= (factors if follows_gain else factors / np.abs(factors))[:, None, None]
    llr = _llrs(heard[..., plan.data_tones], channel[..., plan.data_tones], 2 * noise, format)
    ordered = np.zeros((len(llr), format.code.width), np.float32)
    np.add.at(ordered, (slice(None), format.code.sources), llr)
    return format.code.decide(ordered.clip(-60, 60).ravel(), ppdu.users[0].length)


def _without_carrier_offset(frame, scale):
    for first, period, count in (48, 16, 96), (176, 64, 80):
        early, late = (frame[:, scale * at : scale * (at + count)] for at in (first, first + period))
        turn = np.angle(np.vdot(early, late)) / (scale * period)
        frame = frame * np.exp(-1j * turn * np.arange(frame.shape[1]))
    return frame


def _llrs(heard, channel, noise, format):
    """(symbols, streams, bits, tones). Under STBC a symbol is a pair, with the second's streams last."""
    if format.stbc:
        heard = np.concatenate([heard[::2], heard[1::2].conj()], axis=1)
        channel = _of_pairs(channel, format.streams, format.stbc)
    channel = channel.transpose(2, 0, 1) / np.sqrt(noise)
    adjoint = channel.conj().mT
    errors = np.linalg.inv(adjoint @ channel + np.eye(channel.shape[2]))
    error = np.einsum("kss->sk", errors).real.clip(1e-9, 1 - 1e-9)
    points = (errors @ adjoint @ heard.T / np.sqrt(noise)).T / (1 - error)
    if format.stbc:
        points[:, format.streams :] = points[:, format.streams :].conj()
    return max_log_llrs(points, error, format)


def _of_pairs(channel, streams, coded):
    """From the first symbol's points and the second's conjugates, to the tones likewise (Table 19-18)."""
    pairs = np.zeros((2, len(channel), 2, streams, channel.shape[2]), complex)
    for stream in range(streams):
        own = channel[:, stream + min(stream, coded)]
        pairs[0, :, 0, stream], pairs[1, :, 1, stream] = own, own.conj()
        if stream < coded:
            other = channel[:, 2 * stream + 1]
            pairs[0, :, 1, stream], pairs[1, :, 0, stream] = -other, other.conj()
    return pairs.reshape(2 * len(channel), 2 * streams, -1)
