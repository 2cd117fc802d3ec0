"""An actor by docs/protocol.md alone, for floating point. It imports nothing of streamrx.

As a demapper it is max-log by brute force, and as an estimator it keeps the training's. As a decoder it has
nothing to add, and so cannot be the last. Its first argument may name a way to misbehave.
"""

import os
import signal
import sys
import time
from itertools import product

import msgpack
import numpy as np
import zmq

fault = sys.argv[1] if len(sys.argv) > 1 else ""


def array(message, name, shape, kind="<f4"):
    return np.frombuffer(message[name], kind).reshape(shape) if name in message else np.zeros(shape, kind)


def demap(inputs):
    rows, streams, bits, tones = (frame[name] for name in ("rows", "streams", "bits", "tones"))
    problem, signs = inputs["Problem"][0], array(frame, "signs", (streams, bits, 1), "<i4")
    z, h = (
        array(problem, "received", (rows, tones), "<c8"),
        array(problem, "channel", (rows, streams, tones), "<c8"),
    )
    prior, depth = array(inputs["Llrs"][0], "llr", (streams, bits, tones)) * signs, (bits + 1) // 2
    labels = np.array(list(product((0, 1), repeat=streams * bits))).reshape(-1, streams, bits)
    i, q = (
        2 * np.bitwise_xor.accumulate(gray, axis=-1) @ 2 ** np.arange(gray.shape[-1])[::-1]
        - 2 ** gray.shape[-1]
        + 1
        for gray in (labels[..., :depth], labels[..., depth:])
    )
    points = (i + 1j * q) / np.sqrt(np.mean(i**2 + q**2))
    misses = abs(z - np.einsum("rst,hs->hrt", h, points)) ** 2 / array(problem, "noise", (rows, tones))
    scores = np.einsum("hsb,sbt->ht", labels, prior) - misses.sum(1)
    ones, zeros = (
        np.where(labels[..., None] == bit, scores[:, None, None], -np.inf).max(0) for bit in (1, 0)
    )
    return {"Llrs": [{"llr": ((ones - zeros - prior) * signs).astype("<f4").tobytes()}]}


def decode(inputs):
    llr, edge = (
        bytes(4 * size) for size in (frame["streams"] * frame["bits"] * frame["tones"], frame["edge"])
    )
    return {"Llrs": [{"llr": llr}], "Edge": [{"metrics": edge}]}


def estimate(inputs):
    frame.setdefault("training", inputs.get("Training", [None])[0])
    pair = frame["rows"] // frame["antennas"]
    return {
        "ChannelState": [{name: frame["training"][name] * pair for name in ("channel", "variance", "noise")}]
    }


def misbehave(answer, request):
    size = len(answer.get("Llrs", [{}])[0].get("llr", b""))
    if request["symbol"] < 2:
        return answer
    if fault == "dies":
        sys.exit(3)
    if fault == "crashes":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "hangs":
        time.sleep(600)
    silent = bytes(4 * frame["points"] * frame["tones"])
    return {
        "short": {"Llrs": [{"llr": b"1234"}]},
        "empty": {},
        "list": [1],
        "map": {"Llrs": {"llr": b""}},
        "nan": answer | {"Llrs": [{"llr": b"\xff" * size}]},
        "large": answer | {"Llrs": [{"llr": b"\x7f\0\0\0" * (size // 4)}]},
        "typo": answer | {"cycle": 3},
        "negative": answer | {"cycles": -3},
        "refuses": {"error": "not\x1b[2J today"},
        "cycles": answer | {"cycles": 100 * request["symbol"], "interval": 10},
        "fickle": answer | {"cycles": 9000 * (frames % 2)},
        "silent": answer | {"SoftSymbols": [{"mean": 2 * silent}]},
    }.get(fault, answer)


if log := os.environ.get("ACTOR_LOG"):
    with open(log, "a") as file:  # noqa: PTH123
        print(os.getpid(), file=file)
socket = zmq.Context().socket(zmq.REP)
socket.connect(os.environ["STREAMRX_ENDPOINT"])
print("chatter")
frames = 0
while (request := msgpack.unpackb(socket.recv()))["type"] != "stop":
    answer = {}
    if request["type"] == "start":
        work = {"demapper": demap, "decoder": decode, "estimator": estimate}[request["role"]]
        answer = {"version": 2 if fault == "newer" else 1}
    elif request["type"] == "frame":
        frame, frames = request, frames + 1
    else:
        answer = misbehave(work(request["inputs"]), request)
    socket.send(b"\xc1" if fault == "garbage" else msgpack.packb(answer))
if fault == "lingers":
    time.sleep(3)
    open(sys.argv[2], "w").close()  # noqa: PTH123
