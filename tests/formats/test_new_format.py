"""A format that the source has never heard of goes from the transmitter through the actors."""

import importlib
import json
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
from streamrx.stages.phy.mac import with_fcs
from streamrx.stages.phy.ppdu import User
from streamrx.stages.phy.transmitter import transmit
from streamrx.stages.turbo.in_memory import run_batch
from tests.air import acquire, faded, fingerprint, made, noisy, scene, seeded_bytes, tone
from tests.runtime.runs import slices
from tests.stages.synthetic import batch_of, observe, run_whole_frame


@pytest.fixture(scope="module")
def toy():
    """Imported as a user's module would be, and forgotten again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("toy_format")
    del sys.modules["toy_format"]
    del registry.PHYS["toy"]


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
    decoded = run_whole_frame(design, batch_of(sent))
    assert decoded == run_batch(design, batch_of(sent)).psdus != tuple(frame[0] for frame in sent)


def shared_ppdu(toy, symbols, seed):
    """The samples of a PPDU whose users have two streams of QPSK and one of 1024-QAM, and their PSDUs."""
    formats = toy.toy_format(2, 2, toy.LOWER), toy.toy_format(1, 10, toy.UPPER)
    users = [User(format, (symbols - toy.ECHO) * format.data_bits // 8) for format in formats]
    psdus = [with_fcs(seeded_bytes(f"{seed} {n}", user.length - 4)) for n, user in enumerate(users)]
    return transmit(psdus, toy.TOY.shared(users)), psdus


@pytest.fixture(scope="module")
def shared_air(toy):
    """Such PPDUs with none, two and seven midambles, around a frame of 802.11n."""
    (first, a), (second, b), (third, c) = (shared_ppdu(toy, symbols, symbols) for symbols in (9, 30, 77))
    between, psdu = made(ht_format(9), 200)
    parts = (scene(faded(sent, 3, seed), 300) for seed, sent in enumerate((first, between, second, third)))
    samples = with_clock_offset(scene(300, *parts), 10)
    return noisy(samples * tone(samples.shape[1], 60e3), 48), [*a, psdu, *b, *c]


def test_midambles_repeat_the_training_on_the_air(toy):
    samples, _ = shared_ppdu(toy, 25, 0)
    preamble, symbol = 560 + 2 * 160 + 2 * 160, 160
    training, *runs = np.split(samples[:, preamble - 2 * symbol :], [2 * symbol, 12 * symbol, 24 * symbol], 1)
    assert samples.shape == (2, preamble + (25 + 2 * 2) * symbol)
    for run in runs[1:]:
        np.testing.assert_array_equal(run[:, : 2 * symbol], training)


@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ESTIMATORS),
        {"triage": True},
        {"replay": 0.01},
        {"decoder": "toy_format:EchoDecoder", "processes": 2},
    ],
    ids=str,
)
def test_each_user_of_a_shared_ppdu_is_a_frame(toy, shared_air, options):
    frames = streamrx.decode(shared_air[0], **{"processes": 1, "iterations": 3, "csi": True} | options)
    assert [(frame.psdu, frame.status) for frame in frames] == [(psdu, "ok") for psdu in shared_air[1]]
    lines = [frame.to_json() for frame in frames]
    assert [line.get("ppdu") for line in lines] == [0, 0, None, 3, 3, 5, 5]
    assert [line.get("user") for line in lines] == [0, 1, None, 0, 1, 0, 1]
    lower, upper = frames[-2:]
    assert [(each.mcs, each.streams) for each in (lower, upper)] == [(2, 2), (10, 1)]
    assert lower.csi.tones.max() < 0 < upper.csi.tones.min()
    assert (lower.start, lower.end) == (upper.start, upper.end)
    assert abs(lower.end - lower.start - (1200 + (77 + 7 * 2) * 160)) <= 1


def test_each_user_has_its_own_record_in_a_pcap(shared_air, tmp_path):
    streamrx.decode(shared_air[0], processes=1, triage=True, pcap=tmp_path / "toy.pcap")
    written = (tmp_path / "toy.pcap").read_bytes()
    places = [written.index(psdu) for psdu in shared_air[1]]
    assert places == sorted(places)


def test_a_replay_gives_each_user_its_own_estimates(shared_air, tmp_path):
    def estimates(name, **options):
        streamrx.decode(shared_air[0], processes=1, iterations=2, trace=tmp_path / name, **options)
        works = (work["args"] for work in slices(tmp_path / name) if work["name"] == "demapper-2")
        return {(*args["frames"], args["symbol"]): args["estimate"] for args in works}

    recorded = estimates("first.json", lanes=1)
    trace = json.loads((tmp_path / "first.json").read_text())
    for event in trace["traceEvents"]:
        if event["name"] == "demapper-2" and event["args"]["frames"] == [4]:
            event["args"]["estimate"] = -1
    (tmp_path / "edited.json").write_text(json.dumps(trace))
    replayed = estimates("second.json", replay_trace=tmp_path / "edited.json", lanes=1)
    assert {replayed[4, symbol] for symbol in range(30)} == {-1}
    assert replayed[3, 29] == recorded[3, 29] > 0


def test_a_shared_ppdu_does_not_depend_on_where_chunks_end(shared_air):
    whole, _ = acquire(shared_air[0])
    assert [len(burst.observations) for burst in whole] == [2, 1, 2, 2]
    assert fingerprint(acquire(shared_air[0], chunk=97)[0]) == fingerprint(whole)


def test_a_shared_ppdu_that_is_cut_in_a_midamble_truncates_both_users(toy):
    samples = noisy(scene(300, faded(shared_ppdu(toy, 30, 0)[0], 3)), 48)
    frames = streamrx.decode(samples[:, : 300 + 1200 + 23 * 160], processes=1, iterations=1)
    assert [(frame.user, frame.status, frame.reason) for frame in frames] == [
        (user, "truncated", "the input ended after 20 of 30 data symbols") for user in (0, 1)
    ]


def test_modelled_hardware_gains_time_during_a_midamble(toy):
    """A front end that takes 9 us over a symbol of 8 falls behind by 1 us a symbol, until a midamble."""
    samples = noisy(scene(300, faded(shared_ppdu(toy, 25, 0)[0], 3), 300), 48)
    frames = streamrx.decode(samples, processes=1, iterations=1, hardware="front-end=9us")
    # The second user's training and 25 symbols wait for the first's.
    assert [frame.latency_us for frame in frames] == [9 + (5 - 1), 9 + (5 - 1) + 26 * 9]
