"""A format that the source has never heard of goes from the transmitter through the actors."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import streamrx
from streamrx.config.receiver import ESTIMATORS, Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.channel.impairments import with_clock_offset
from streamrx.stages.phy import registry
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.turbo.in_memory import run_batch
from streamrx.stages.turbo.whole_frame import run_whole_packet
from tests.air import faded, made, noisy, scene, tone
from tests.runtime.runs import slices
from tests.stages.synthetic import batch_of, observe


@pytest.fixture(scope="module")
def toy():
    """Imported as a user's module would be, and forgotten again."""
    formats, readers = dict(registry.FORMATS), list(registry.SIG_READERS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("toy_format")
    del sys.modules["toy_format"]
    registry.FORMATS.clear()
    registry.FORMATS.update(formats)
    registry.SIG_READERS[:] = readers


@pytest.fixture(scope="module")
def air(toy):
    """Toy frames between 802.11n's, from a sender whose carrier and clock are off. One is under 3 symbols."""
    kinds = [(toy.toy_format(2), 600), (ht_format(9), 200), (toy.toy_format(1), 9), (toy.toy_format(1), 3000)]
    frames = [made(format, length, seed) for seed, (format, length) in enumerate(kinds * 2)]
    samples = scene(300, *(scene(faded(sent, 3, seed), 300) for seed, (sent, _) in enumerate(frames)))
    samples = with_clock_offset(samples, 30)
    return noisy(samples * tone(samples.shape[1], 60e3), 28), [psdu for _, psdu in frames]


@pytest.mark.parametrize(
    "options", [*({"estimator": name} for name in ESTIMATORS), {"triage": True}], ids=str
)
def test_it_decodes_from_samples_beside_the_other_formats(air, options):
    frames = streamrx.decode(air[0], processes=1, **options)
    assert [frame.psdu for frame in frames] == air[1]
    assert [frame.format for frame in frames] == ["toy", "ht", "toy", "toy"] * 2
    assert all(abs(frame.cfo_hz - 60e3) < 2e3 for frame in frames)


def test_its_decoders_look_three_symbols_ahead_at_lag_one_across_processes(toy, air, tmp_path):
    options = {"decoder": "toy_format:EchoDecoder", "iterations": 3, "lag": 1, "details": {0}}
    frames = streamrx.decode(air[0], processes=2, trace=tmp_path / "trace.json", **options)
    assert [frame.psdu for frame in frames] == air[1]

    details, sources = frames[0].details, toy.toy_format(2).code.sources
    order = np.argsort(sources.ravel())
    demapped, decoded = (
        llr.reshape(3, -1, sources.size)[..., order].reshape(3, -1, 2, sources.size // 2)
        for llr in (details.demapper_llr, details.decoder_llr)
    )
    np.testing.assert_array_equal(decoded[:, :-3, 0], demapped[:, 3:, 1])
    np.testing.assert_array_equal(decoded[:, 3:, 1], demapped[:, :-3, 0])

    offsets = {
        "demapper-1": 0,
        "decoder-1": 4,
        "demapper-2": 5,
        "decoder-2": 9,
        "demapper-3": 10,
        "decoder-3": 14,
    }
    works = [work for work in slices(tmp_path / "trace.json") if work["args"]["frames"] == [0]]
    staged = [(work["name"], work["args"]) for work in works if work["name"] in offsets]
    assert len(staged) == len(offsets) * len(details.received)
    for name, args in staged:
        assert args["tick"] == args["symbol"] + offsets[name]
        if name.startswith("demapper"):
            assert args["estimate"] == (args["tick"] - 1 if args["tick"] > offsets["demapper-2"] else -1)
    assert len({work["pid"] for work in works}) == 2


@pytest.mark.parametrize("estimator", ["punctured", "joint"])
def test_the_estimators_learn_from_its_late_feedback(toy, estimator):
    def errors(name):
        rng = np.random.default_rng(0)
        sent = [observe(rng, toy.toy_format(2), 1500, 8, 2) for _ in range(8)]
        decoded = run_batch(design_of(Receiver(estimator=name, iterations=4)), batch_of(sent)).psdus
        pairs = zip(decoded, sent, strict=True)
        return sum((int.from_bytes(psdu) ^ int.from_bytes(frame[0])).bit_count() for psdu, frame in pairs)

    assert 0 < errors(estimator) < 0.8 * errors("preamble")


def test_whole_packet_iteration_agrees_with_the_pipeline_where_no_feedback_differs(toy):
    rng = np.random.default_rng(0)
    sent = [observe(rng, toy.toy_format(2), 300, 5, 2) for _ in range(3)]
    design = design_of(Receiver(estimator="preamble", iterations=3))
    decoded = run_whole_packet(design, batch_of(sent))
    assert decoded == run_batch(design, batch_of(sent)).psdus != tuple(frame[0] for frame in sent)
