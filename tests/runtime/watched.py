"""A run that is handed its samples piece by piece, and can be looked at meanwhile."""

import dataclasses
import queue
import threading
import time

import numpy as np

from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.runtime.session import Session
from streamrx.sources.base import Chunk, Source
from streamrx.stages.measure import Wants


class Given(Source):
    """A source that gives what it is handed, until it is handed None."""

    antennas = 2

    def __init__(self, live):
        self.live, self._chunks = live, queue.SimpleQueue()

    def hand(self, samples, lost=0):
        self._chunks.put(
            None if samples is None else Chunk(np.ascontiguousarray(samples, np.complex64), lost)
        )

    def chunks(self, stop):
        while not stop.is_set():
            if self._chunks.empty():
                time.sleep(0.005)
            elif chunk := self._chunks.get():
                yield chunk
            else:
                return


class Watched:
    """A run in a thread, whose trace can be looked at meanwhile."""

    def __init__(self, live, estimator="punctured", bandwidth=20, **runtime):
        self.source, self.told, self._frames = Given(live), [], []
        self.source.sample_rate = 1e6 * bandwidth
        parts = (
            Receiver(estimator=estimator),
            Runtime(**{"processes": 1} | runtime),
            Baseband(bandwidth=bandwidth),
        )
        self.session = Session(
            self.source, *parts, wants=Wants(details=True), profiling=True, tell=self.told.append
        )
        self._thread = threading.Thread(
            target=lambda: self._frames.extend(self.session.frames()), daemon=True
        )
        self._thread.start()

    def symbols_done_by(self, actor):
        if not self.session.log:
            return 0
        trace = self.session.log.trace()
        return np.count_nonzero(trace.works["actor"] == trace.actors.index(actor))

    def results(self):
        self.source.hand(None)
        self._thread.join()
        arrays = [[a.tobytes() for a in dataclasses.astuple(f.details)] for f in self._frames if f.details]
        return self._frames, arrays
