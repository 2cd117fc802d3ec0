import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import ESTIMATORS, Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.burst import Lane
from streamrx.stages.first_pass.tones import decode_once
from streamrx.stages.numbering import FRONT_END, SINK, turbo_actors
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.phy.legacy import LEGACY_RATES, legacy_format
from streamrx.stages.turbo.ends import Outcome
from streamrx.stages.turbo.in_memory import copied, make_stage, run_batch
from streamrx.stages.turbo.links import destinations
from streamrx.stages.turbo.stage import Site
from tests.stages.synthetic import assert_is_its_lane, batch_of, front_end_posts, observe

seeds = st.integers(0, 2**32 - 1)
MODES = [*map(ht_format, range(32)), *map(legacy_format, LEGACY_RATES)]


def frames(seed, count, mode, length, snr_db):
    rng = np.random.default_rng(seed)
    return [observe(rng, mode, length, snr_db, mode.streams) for _ in range(count)]


def works_of(receiver, batch):
    works = []
    run_batch(design_of(receiver), batch, lambda actor, work, posts, _: works.append((actor, work, posts)))
    return works


@pytest.mark.parametrize("mode", MODES, ids=lambda mode: f"{'ht' if mode.ht else 'legacy'}-{mode.index}")
@pytest.mark.parametrize("snr_db", [45, 100])
def test_every_mode_decodes_in_the_pipeline_and_in_one_pass(mode, snr_db):
    (frame,) = sent = frames(mode.index, 1, mode, 150, snr_db)
    assert run_batch(design_of(Receiver()), batch_of(sent)).psdus == (frame[0],)
    assert decode_once(Lane(*frame[1:])) == frame[0]


@given(st.integers(1, 500), st.integers(1, 9), st.integers(1, 20))
def test_ticks_feedback_counts_and_estimates_are_the_papers(length, iterations, lag):
    sent = frames(0, 1, ht_format(11), length, 20)
    symbols = sent[0][1].symbols
    works = works_of(Receiver(iterations=iterations, lag=lag), batch_of(sent))
    counts = {work.tick: work.feedback for actor, work, _ in works if actor == "estimator"}
    for n in range(1, symbols + 2 * iterations + 3):
        assert counts.get(n - 1, 0) == max(
            0, min(n - 2, 2 * iterations - 2, symbols + 2 * iterations - n, symbols)
        )
    for actor, work, posts in works:
        assert all(set(names) <= set(destinations(actor, iterations)) for names, _ in posts)
        if actor.startswith("demapper"):
            assert work.tick == work.symbol + 2 * int(actor.split("-")[1]) - 2
            assert work.estimate == (work.tick - lag if work.tick - lag >= 2 and iterations > 1 else -1)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@settings(max_examples=6)
@given(seed=seeds, mode=st.sampled_from(MODES), lanes=st.integers(2, 5))
def test_a_lane_does_not_depend_on_its_neighbours(estimator, seed, mode, lanes):
    design = design_of(Receiver(estimator=estimator, iterations=3))
    sent = frames(seed, lanes, mode, 120, 8)
    together = run_batch(design, batch_of(sent, tapped=True))
    for lane, frame in enumerate(sent):
        alone = run_batch(design, batch_of([frame], tapped=True))
        assert alone.psdus[0] == together.psdus[lane]
        assert_is_its_lane(alone.tapped, together.tapped, lane, mode.tones)


@settings(max_examples=15)
@given(seeds, st.sampled_from(list(ESTIMATORS)))
def test_the_order_of_arrival_does_not_matter(seed, estimator):
    design = design_of(Receiver(iterations=3, estimator=estimator))
    batch = batch_of(frames(seed, 2, ht_format(11), 100, 10), tapped=True)
    posts, plan = front_end_posts(design, batch)
    assert all(set(names) <= set(destinations(FRONT_END, 3)) for names, _ in posts)
    outcome, site = Outcome(plan), Site(design)
    stages = {actor: make_stage(actor, site) for actor in turbo_actors(3)}
    flying = [(name, message) for names, message in posts for name in names]
    rng = np.random.default_rng(seed)
    while flying:
        name, message = flying.pop(rng.integers(len(flying)))
        (outcome if name == SINK else stages[name]).accept(message)
        while name != SINK and (step := stages[name].step()):
            flying += [(name, message) for names, message in copied(step.posts) for name in names]
    assert outcome.complete
    np.testing.assert_equal(outcome.tapped, run_batch(design, batch).tapped)


def test_iterations_and_the_estimator_each_recover_more_frames():
    sent = frames(0, 128, ht_format(11), 1000, 14)

    def errors(**options):
        decoded = run_batch(design_of(Receiver(**options)), batch_of(sent)).psdus
        return sum(psdu != frame[0] for psdu, frame in zip(decoded, sent, strict=True))

    # An independent model of the receiver loses 35 % with the preamble alone and 10 % with the estimator.
    punctured, preamble = errors(), errors(estimator="preamble")
    assert punctured < 0.19 * len(sent)
    assert 1.8 * punctured < preamble < 0.48 * len(sent)
    assert errors(estimator="preamble", iterations=1) > 1.5 * preamble
