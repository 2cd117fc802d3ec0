"""A user's module, whose algorithms would each keep the pipeline from moving."""

import time

import numpy as np

from streamrx.extend import Estimator
from streamrx.stages.codes.bcc.bcjr import MaxLogDecoder
from streamrx.stages.turbo import wire
from streamrx.stages.turbo.links import EDGES, STREAMS
from streamrx.transport.links import Outlet


class Idle(Estimator):
    def update(self, feedback):
        pass

    def estimate(self, symbol):
        return self.preamble


def fed_by(stages):
    return type("Fed", (Idle,), {"feeding_stages": classmethod(lambda cls, iterations: stages)})


Beyond, Before, Vast = fed_by([1, 14]), fed_by(range(-1, 4)), fed_by(range(10**15))
Named, Silent, Unordered = fed_by(["decoder-1"]), fed_by(None), fed_by([5, 1, np.int64(3), 1])


class NoClassMethod(Idle):
    def feeding_stages(self, iterations):
        return range(2)


class Sleeping(Idle):
    def update(self, feedback):
        time.sleep(1000)


class Garbling(MaxLogDecoder):
    """It stands for any fault that makes a message unfit: while it lives, delayed edges lack a state."""

    def __init__(self, lanes):
        super().__init__(lanes)
        Outlet.send = send_garbled


def send_garbled(outlet, data, send=Outlet.send):
    if wire.is_streamed(data) and STREAMS[(head := wire.head_of(data)).link] is EDGES:
        data = wire.packed(head, [np.frombuffer(data, np.uint8, offset=wire.HEAD_BYTES + 4)])
    return send(outlet, data)
