"""The strongest receiver that we have. It sees one whole frame, and uses all that is known of it."""

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.arrays import Bits, Floats
from streamrx.stages.burst import Lane
from streamrx.stages.codes.bits import PERIOD, SERVICE_BITS, STATE_BITS
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.llr import LLR_LIMIT
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design, strongest_demapper
from streamrx.stages.turbo.whole_frame import WholeFrameReceiver

_WITNESSES = 512
"""Coded bits that are asked for the scrambler's state."""
_CONVINCING = 8.0
"""Nats between the likeliest state and the next."""
_STATES = np.arange(1, PERIOD + 1)
_STATE_BITS = (_STATES[:, None] >> np.arange(STATE_BITS) & 1).astype(np.float32)
_CELLS_AT_ONCE = 1 << 13
_AS_PRIOR, _AS_TRAINING = 2.0, 6.0
"""The LLRs that an earlier decision's bits count for."""


class KnownBits:
    """The coded bits that follow from SERVICE, the padding and the sound MPDUs.

    They are scrambled, so they are known only once the scrambler's state is. Arrays are flat, in code order,
    and end with the lane's symbols.
    """

    def __init__(self, lane: Lane) -> None:
        user = lane.user
        self._phy, self._code, self._symbols = lane.ppdu.phy, user.format.code, lane.symbols
        self._length = self._code.leading_length(user.length, lane.symbols)
        self._sequences = np.array([self._encode(bytes(user.length), 1 << bit) for bit in range(STATE_BITS)])
        self.learn(bytes(user.length), np.zeros(user.length, bool))

    def learn(self, psdu: bytes, is_known: NDArray[np.bool_]) -> None:
        """These bytes of the PSDU are right."""
        service = np.ones(SERVICE_BITS, bool)
        service[8:] = not self._phy.has_checked_service  # Its CRC is of a length that we do not read.
        self._places = np.flatnonzero(self._determined(np.r_[service, is_known.repeat(8)]))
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
        is_near = self._determined(np.ones(SERVICE_BITS + 8 * len(psdu), bool))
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
        return self._code.encode(psdu[: self._length], state)[: self._symbols].ravel()

    def _determined(self, is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return self._code.determined(is_known[: SERVICE_BITS + 8 * self._length])[: self._symbols].ravel()


class InformedReceiver(WholeFrameReceiver):
    """It pins the bits that are `known`, and may iterate for as long as that helps."""

    def __init__(self, lane: Lane, estimator: type[Estimator]) -> None:
        batch = Batch([lane])
        demapper = strongest_demapper(batch.format, len(batch.observation.received) * batch.format.tones)
        super().__init__(Design.around(demapper, estimator), batch, _CELLS_AT_ONCE)
        self.known = KnownBits(lane)
        self.llr = np.empty(0, np.float32)
        """The latest demapper's, flat and in code order: extrinsic, and certain where a bit is known."""
        self.doubt = 0.5
        """The expected share of wrong coded bits, after the latest iteration."""

    def start_from(self, psdu: bytes) -> None:
        """Begin where an earlier decision ended: most of it is right, also where the channel moved."""
        self.demap()
        signs = self.known.signs_of(psdu, self.demapped_in_code_order().ravel())
        self.decoded = self._on_the_air(signs * np.float32(_AS_PRIOR))
        self._reported = self._on_the_air(signs * np.float32(_AS_TRAINING))

    def _decode(self) -> None:
        self.llr = self.demapped_in_code_order().ravel()
        places, certain = self.known.pinned(self.llr)
        self.llr[places] = certain
        decoder = self._format.code.decoder(self._design.decoder(self._format), self._lengths)
        extrinsic = decoder.decode(self._symbols, self.llr[None], None)[0].ravel()
        extrinsic[places] = certain
        posterior = self.llr + extrinsic
        self.decoded, self._reported = self._on_the_air(extrinsic), self._on_the_air(posterior)
        self.doubt = float(np.mean(1 - np.tanh(np.abs(posterior) / 2))) / 2

    def _on_the_air(self, llr: Floats) -> list[Floats]:
        code = self._format.code
        return [code.interleave(llr.reshape(-1, code.width)[run.start : run.stop]) for run in self._runs]
