"""The conventional turbo receiver: each stage sees the whole packet before the next one starts."""

from collections.abc import Callable
from typing import NamedTuple

from streamrx.stages.arrays import Floats
from streamrx.stages.estimators.base import Estimate, Feedback
from streamrx.stages.numbering import decoder_stages
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.chain import Decoding, demap, feedback_of, no_priors, start_estimator
from streamrx.stages.turbo.design import Design


class Pass(NamedTuple):
    """One iteration, symbol by symbol. LLRs are extrinsic: (streams, bits a point, cells)."""

    estimates: list[Estimate]
    demapped: list[Floats]
    decoded: list[Floats]


def run_whole_packet(
    design: Design, batch: Batch, watch: Callable[[Pass], None] | None = None
) -> tuple[bytes, ...]:
    """The PSDUs of frames of one length. An estimator that takes feedback gets it once a pass."""
    format = batch.format
    heard = list(batch.symbols())
    symbols, stages = range(len(heard)), decoder_stages(design.iterations)
    rounded = design.quantiser.rounded
    estimator = start_estimator(
        design, format, batch.lengths, batch.preamble, batch.smoothing, whole_packet=True
    )
    decoded = [no_priors(format, len(batch.lengths))] * len(symbols)
    for stage in stages:
        is_final = stage == stages[-1]
        demapper = design.demapper(format.for_demappers)
        decoding = Decoding(design, format, batch.lengths, is_final)
        estimates = [estimator.estimate(n) for n in symbols]
        demapped = [
            rounded(demap(demapper, format, heard[n], Estimate(*estimates[n]), decoded[n])[0])
            for n in symbols
        ]
        decoded = list(map(rounded, decoding.decode(symbols, demapped)[0]))
        if watch:
            watch(Pass(estimates, demapped, decoded))
        if estimator.feeding_stages(design.iterations) and not is_final:
            rows = (feedback_of(design, format, heard[n], demapped[n], decoded[n]) for n in symbols)
            estimator.update([Feedback(stage, n, *row) for n, row in enumerate(rows)])
    return decoding.psdus
