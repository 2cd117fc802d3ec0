"""The conventional turbo receiver: each stage sees the whole packet before the next one starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrx.stages.decoders.trellis import STATES
from streamrx.stages.demappers.base import updated_noise
from streamrx.stages.dot11.coding import psdu_of
from streamrx.stages.dot11.modes import trellis_length
from streamrx.stages.estimators.base import Estimate, Feedback, Setting
from streamrx.stages.llr import deinterleave, interleave, soft_symbols
from streamrx.stages.pipeline.batch import Batch
from streamrx.stages.pipeline.design import Design
from streamrx.stages.pipeline.messages import Array, expect
from streamrx.stages.quantiser import Quantiser
from streamrx.stages.simd.kernel import Floats


class Pass(NamedTuple):
    """One iteration, symbol by symbol. LLRs are extrinsic: (streams, bits a point, cells)."""

    estimates: list[Estimate]
    demapped: list[Floats]
    decoded: list[Floats]


def run_whole_packet(
    design: Design, batch: Batch, watch: Callable[[Pass], None] | None = None
) -> tuple[bytes, ...]:
    """Decode a batch to its PSDUs. An estimator that takes feedback gets the decoder's, once a pass."""
    mode, seen, lanes = batch.headers[0].mode, batch.observation, len(batch.headers)
    symbols, shape = len(seen.received), (mode.streams, mode.bits_per_point, lanes * mode.tones)
    smoothing = tuple(header.smoothing for header in batch.headers)
    setting = Setting(
        mode, symbols, design.iterations, smoothing, design.threshold_for(mode), design.doppler_hz
    )
    estimator = design.estimator(Estimate(seen.channel, seen.channel_variance, seen.noise), setting)
    tail_ends = np.array([trellis_length(header.length) for header in batch.headers], np.int32)
    quantiser = Quantiser(design.llr_bits, shape)

    def as_sent(llr: Floats) -> Floats:
        return quantiser.unpack(quantiser.pack(llr))

    decoded = [np.zeros(shape, np.float32)] * symbols
    for iteration in range(design.iterations):
        demapper, decoder = design.demapper(mode), design.decoder(lanes)
        estimates = [estimator.estimate(symbol) for symbol in range(symbols)]
        demapped = []
        for received, (channel, variance, noise), prior in zip(
            seen.received, estimates, decoded, strict=True
        ):
            extrinsic = demapper.demap(received, channel, updated_noise(noise, variance, prior), prior)
            demapped.append(as_sent(_checked(extrinsic, shape)))

        ordered = np.concatenate([deinterleave(llr, mode) for llr in demapped], axis=1)
        extrinsic, _ = decoder.decode(ordered, np.zeros((lanes, STATES), np.float32), tail_ends)
        pieces = np.split(_checked(extrinsic, ordered.shape), symbols, axis=1)
        decoded = [as_sent(interleave(np.ascontiguousarray(piece), mode)) for piece in pieces]
        if watch:
            watch(Pass(estimates, demapped, decoded))

        if estimator.feeding_stages(design.iterations) and iteration + 1 < design.iterations:
            llrs = map(np.add, demapped, decoded) if estimator.a_posteriori else decoded
            estimator.update(
                [
                    Feedback(2 * iteration + 1, symbol, seen.received[symbol], *soft_symbols(llr))
                    for symbol, llr in enumerate(llrs)
                ]
            )
    return tuple(
        psdu_of(np.asarray(decoder.decide(llr[:end]), np.uint8), header.length)
        for llr, end, header in zip(ordered, tail_ends, batch.headers, strict=True)
    )


def _checked(llr: Array, shape: tuple[int, ...]) -> Floats:
    return expect(np.ascontiguousarray(llr, np.float32), np.float32, shape)
