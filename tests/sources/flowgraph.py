"""Run by the system's Python: `FILE push|pub|rep tags|plain|vectors` sends complex64 through that sink.

It prints its address, then sends the file over and over, slowly, until its standard input closes.
"""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

path, kind, style = sys.argv[1:]
values = [
    pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.25)),
    pmt.to_pmt({"gain": 3, "name": "rx", "locked": True}),
    pmt.init_c32vector(3, [1j, 2, 3]),
    pmt.init_u8vector(5, list(range(5))),
    pmt.init_s16vector(3, list(range(3))),
    pmt.init_f64vector(2, [1.0, 2.0]),
    pmt.make_vector(2, pmt.PMT_F),
    pmt.cons(pmt.from_complex(1j), pmt.PMT_NIL),
    pmt.from_long(1 << 40),
]
tags = [
    gr.python_to_tag((100 * n, pmt.intern("key"), value, pmt.intern("test")))
    for n, value in enumerate(values)
]
width = 4 if style == "vectors" else 1
sink = getattr(zeromq, f"{kind}_sink")(
    gr.sizeof_gr_complex, width, "tcp://127.0.0.1:*", 100, style != "plain"
)
source = blocks.vector_source_c(np.fromfile(path, np.complex64), True, width, tags)
throttle = blocks.throttle(gr.sizeof_gr_complex * width, 200e3 / width)
graph = gr.top_block()
graph.connect(source, throttle, sink)
graph.start()
print(sink.last_endpoint().rstrip("\0"), flush=True)
sys.stdin.read()
graph.stop()
graph.wait()
