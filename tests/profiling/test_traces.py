"""The critical path that both clocks share, on traces worked out on paper."""

import numpy as np

from streamrx.timing.recorder import ABSENT, WORK
from streamrx.timing.traces import MESSAGE, MODELLED, Trace, Track


def path_through(works, messages):
    """Back from the last of `works` (actor, start, end). `messages` are (cause, consumer, arrived)."""
    trace = Trace(
        MODELLED,
        [Track(actor, "chip", 1, tid) for tid, actor in enumerate("abc", 1)],
        np.array([("abc".index(who), 0, 0, 1, *[ABSENT] * 3, a, b, b) for who, a, b in works], WORK),
        np.array([(cause, consumer, 0, works[cause][2], at) for cause, consumer, at in messages], MESSAGE),
        {0: (0,)},
    )
    return [(step.work, step.link, step.ready) for step in trace.critical_path(len(works) - 1)]


def test_the_path_goes_to_the_latest_input_or_to_the_actors_work_before():
    works = [("a", 0, 2), ("b", 0, 3), ("c", 6, 9), ("c", 10, 11)]
    messages = [(0, 2, 5), (1, 2, 4), (1, 3, 4)]
    assert path_through(works, messages) == [(3, None, 9), (2, "a to c", 5), (0, None, 0)]


def test_an_input_that_arrives_just_as_the_actor_is_free_is_the_cause():
    assert path_through([("a", 0, 2), ("b", 0, 4), ("b", 4, 5)], [(0, 2, 4)]) == [
        (2, "a to b", 4),
        (0, None, 0),
    ]


def test_the_path_ends_where_the_clocks_disagree():
    assert path_through([("a", 5, 6), ("b", 4, 7)], [(0, 1, 4)]) == [(1, "a to b", 4)]
    assert path_through([("a", 4, 4), ("b", 4, 4)], [(0, 1, 4), (1, 0, 4)]) == [
        (1, "a to b", 4),
        (0, "b to a", 4),
    ]
