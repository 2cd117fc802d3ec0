"""LDPC in the turbo loop, and decoders that users plug in."""

from pathlib import Path

import numpy as np
import pytest

from streamrx import InputError
from streamrx.config.receiver import ESTIMATORS, Receiver
from streamrx.extend import LdpcDecoder
from streamrx.plugins.algorithms import design_of
from streamrx.stages.burst import Lane
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.turbo.in_memory import run_batch
from tests.stages.synthetic import assert_is_its_lane, batch_of, observe, run_whole_frame

MCS_11 = ht_format(11, ldpc=True)


class Mute(LdpcDecoder):
    def decode(self, llr):
        return np.zeros_like(llr)


def frames(format, lengths, snr_db):
    rng = np.random.default_rng(0)
    return [observe(rng, format, length, snr_db, format.streams) for length in lengths]


def lost(sent, **options):
    decoded = run_batch(design_of(Receiver(**options)), batch_of(sent)).psdus
    return sum(psdu != frame[0] for psdu, frame in zip(decoded, sent, strict=True))


@pytest.mark.parametrize("mcs", [0, 2, 5, 7, 11, 31])
@pytest.mark.parametrize("length", [1, 70, 300])
def test_a_frame_decodes_in_the_pipeline_as_a_whole_and_in_one_pass(mcs, length):
    (frame,) = sent = frames(ht_format(mcs, ldpc=True), [length], 45)
    design = design_of(Receiver(iterations=2))
    assert run_batch(design, batch_of(sent)).psdus == run_whole_frame(design, batch_of(sent)) == (frame[0],)
    assert decode_once(Lane(*frame[1:])) == frame[0]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_lane_does_not_depend_on_its_neighbours(estimator):
    design = design_of(Receiver(estimator=estimator, iterations=3))
    sent = frames(MCS_11, [n for n in range(400, 500) if MCS_11.code.symbol_count(n) == 18][::7], 11)
    together = run_batch(design, batch_of(sent, tapped=True))
    assert len(sent) > 2
    for lane, frame in enumerate(sent):
        alone = run_batch(design, batch_of([frame], tapped=True))
        assert alone.psdus[0] == together.psdus[lane]
        assert_is_its_lane(alone.tapped, together.tapped, lane, MCS_11.tones)


def test_iterations_and_each_estimator_recover_more_frames():
    sent = frames(MCS_11, [1000] * 96, 13)
    joint, punctured, preamble = (lost(sent, estimator=name) for name in ("joint", "punctured", "preamble"))
    assert joint < punctured < preamble < lost(sent, estimator="preamble", iterations=1)


def test_a_decoder_serves_its_own_code_and_leaves_the_other_to_the_default():
    ldpc, convolutional = frames(MCS_11, [200] * 8, 20), frames(ht_format(11), [200] * 8, 20)
    assert lost(ldpc, decoder=f"{__name__}:Mute") > 4
    assert lost(convolutional, decoder=f"{__name__}:Mute") == lost(ldpc, decoder="sova") == 0


def test_a_decoder_without_its_method_is_refused():
    with pytest.raises(InputError, match="must define: decode"):
        design_of(Receiver(decoder="streamrx.extend:LdpcDecoder"))


def test_the_example_decoder_is_nearly_as_good_as_ours(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    sent = frames(MCS_11, [230] * 32, 15)
    example = lost(sent, decoder="min_sum:MinSumDecoder", iterations=3)
    assert example <= lost(sent, iterations=3) + 4 < len(sent) / 2
