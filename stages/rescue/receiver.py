"""The coded bits that follow from what is known of a frame: SERVICE, the padding and its sound MPDUs.

The strongest receiver that we have. It sees one whole frame, and is bound by no schedule.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.burst import Heard, Observation
from streamrx.stages.codes.bits import PERIOD, SERVICE_BITS, STATE_BITS
from streamrx.stages.demappers.a_posteriori import MapDemapper
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback
from streamrx.stages.llr import LLR_LIMIT, Quantiser
from streamrx.stages.phy.ppdu import FrameFormat, Header
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import demap, feedback_of, start_estimator
from streamrx.stages.turbo.design import Design, decoder_behind

_WITNESSES = 512
"""Coded bits that are asked for the scrambler's state."""
_CONVINCING = 8.0
"""Nats between the likeliest state and the next."""
_STATES = np.arange(1, PERIOD + 1)
_STATE_BITS = (_STATES[:, None] >> np.arange(STATE_BITS) & 1).astype(np.float32)


class KnownBits:
    """Such bits are scrambled, so they are known only once the scrambler's state is.

    Arrays are flat, in code order.
    """

    def __init__(self, header: Header) -> None:
        self._header, self._code = header, header.format.code
        self._sequences = np.array(
            [self._encode(bytes(header.length), 1 << bit) for bit in range(STATE_BITS)]
        )
        self.learn(bytes(header.length), np.zeros(header.length, bool))

    def learn(self, psdu: bytes, is_known: NDArray[np.bool_]) -> None:
        """These bytes of the PSDU are right."""
        service = np.ones(SERVICE_BITS, bool)
        service[8:] = self._header.format.name != "vht"  # There, they depend on a length that we do not read.
        self._places = np.flatnonzero(self._code.determined(np.r_[service, is_known.repeat(8)]))
        self._unscrambled = self._encode(psdu, 0)[self._places]

    def pinned(self, llr: Floats) -> tuple[NDArray[np.intp], Floats]:
        """The known bits' places and LLRs: none while `llr` leaves the scrambler's state in doubt."""
        places = self._places
        state, lead = self._likeliest_state(llr, places[:_WITNESSES], self._unscrambled[:_WITNESSES])
        if lead < _CONVINCING:
            return places[:0], llr[:0]
        bits = self._unscrambled ^ np.bitwise_xor.reduce(
            self._sequences[_STATE_BITS[state - 1] > 0][:, places]
        )
        return places, np.where(bits, np.float32(LLR_LIMIT), np.float32(-LLR_LIMIT))

    def signs_of(self, psdu: bytes, llr: Floats) -> Floats:
        """A decision's coded bits as +-1, under the state with which its start best agrees with `llr`.

        LDPC's parity bits are 0, since one wrong bit changes half of them.
        """
        is_near = self._code.determined(np.ones(SERVICE_BITS + 8 * len(psdu), bool)).ravel()
        start = np.flatnonzero(is_near[: 2 * _WITNESSES])
        state, _ = self._likeliest_state(llr, start, self._encode(psdu, 0)[start])
        return np.where(self._encode(psdu, state), np.float32(1), np.float32(-1)) * is_near

    def _likeliest_state(self, llr: Floats, places: NDArray[np.intp], unscrambled: Bits) -> tuple[int, float]:
        """The scrambler's likeliest state, and its lead. The code and scrambler are linear."""
        of_sequence = np.where(unscrambled, -llr[places], llr[places])
        scores = (_STATE_BITS @ self._sequences[:, places] % 2) @ of_sequence
        second, best = np.argsort(scores)[-2:]
        return int(_STATES[best]), float(scores[best] - scores[second])

    def _encode(self, psdu: bytes, state: int) -> Bits:
        return self._code.encode(psdu, state).ravel()


_CELLS_AT_ONCE = 1 << 13
_FEW_HYPOTHESES, _MANY_HYPOTHESES, _FEW_CELLS = 1 << 8, 1 << 12, 1 << 11
"""The MAP demapper runs if it has few on each tone, or many but the frame has few cells."""
_AS_PRIOR, _AS_TRAINING = 2.0, 6.0
"""The LLRs that an earlier decision's bits count for."""


def _demapper_for(format: FrameFormat, cells: int) -> type[Demapper]:
    hypotheses = 1 << (format.for_demappers.streams - 1) * format.bits_per_point
    most = _MANY_HYPOTHESES if cells <= _FEW_CELLS else _FEW_HYPOTHESES
    return MapDemapper if hypotheses <= most else MmseDemapper


class WholeFrameReceiver:
    """Symbols take the place of lanes. LLRs are (symbols, width), in code order."""

    def __init__(self, header: Header, observation: Observation, estimator: type[Estimator]) -> None:
        format, batch = header.format, Batch((0,), (header,), (observation,))
        self._format, self._seen = format, batch.heard
        demapper = _demapper_for(format, len(batch.heard.received) * format.tones)
        self._design = Design(
            demapper,
            partial(decoder_behind, demapper),
            estimator,
            Quantiser(None),
            iterations=1,
            threshold=None,
            doppler_hz=0,
            free=False,
            lag=1,
        )
        self._lengths, count = batch.lengths, len(self._seen.received)
        self._estimator = start_estimator(
            self._design, format, batch.lengths, batch.preamble, batch.smoothing, whole_packet=True
        )
        self._demapper = demapper(format.for_demappers)
        step = max(_CELLS_AT_ONCE // format.tones, 1)
        self._runs = [slice(first, min(first + step, count)) for first in range(0, count, step)]
        self.known = KnownBits(header)
        self.demapped = np.zeros((count, format.code.width), np.float32)
        """Extrinsic, and certain where a bit is known."""
        self._decoded = self._posterior = np.zeros_like(self.demapped)

    def start_from(self, psdu: bytes) -> None:
        """Begin where an earlier decision ended: most of it is right, also where the channel moved."""
        self._demap()
        signs = self.known.signs_of(psdu, self.demapped.ravel()).reshape(self.demapped.shape)
        self._decoded = signs * np.float32(_AS_PRIOR)
        self._posterior = signs * np.float32(_AS_TRAINING)

    def iterate(self) -> float:
        """Estimate, demap and decode. Returns the doubt: the expected share of wrong coded bits."""
        self._teach()
        self._demap()
        places, certain = self.known.pinned(self.demapped.ravel())
        self.demapped.put(places, certain)
        decoder = self._format.code.decoder(self._design.decoder(self._format), self._lengths)
        extrinsic, _ = decoder.decode(range(len(self.demapped)), self.demapped.reshape(1, -1), None)
        self._decoded = extrinsic.reshape(self.demapped.shape)
        self._decoded.put(places, certain)
        self._posterior = self.demapped + self._decoded
        return float(np.mean(1 - np.tanh(np.abs(self._posterior) / 2))) / 2

    def _demap(self) -> None:
        format, code = self._format, self._format.code
        for run in self._runs:
            estimates = map(self._estimator.estimate, range(run.start, run.stop))
            estimate = Estimate(*(np.concatenate(each, axis=-1) for each in zip(*estimates, strict=True)))
            llr, _ = demap(
                self._demapper, format, self._heard(run), estimate, code.interleave(self._decoded[run])
            )
            self.demapped[run] = code.deinterleave(llr)

    def _teach(self) -> None:
        format, rows = self._format, []
        for run in self._runs:
            llr = format.code.interleave(self._posterior[run])
            reported = feedback_of(self._design, format, self._heard(run), np.zeros_like(llr), llr)
            by_symbol = (each.reshape(len(each), -1, format.tones).swapaxes(0, 1).copy() for each in reported)
            rows += [Feedback(1, n, *row) for n, row in enumerate(zip(*by_symbol, strict=True), run.start)]
        self._estimator.update(rows)

    def _heard(self, run: slice) -> Heard:
        received, scale = self._seen.received, self._seen.noise_scale
        return Heard(np.hstack([*received[run]]), None if scale is None else np.hstack([*scale[run]]))
