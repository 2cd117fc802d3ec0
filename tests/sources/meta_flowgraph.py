"""Run by the system's Python: `FILE OUT inline|detached` writes complex64 through a File Meta Sink.

The samples have a USRP's tags, with an overflow of 77,777 samples and a new frequency after the first 4,044.
With `ITEM_BYTES TYPE RELATIVE_RATE` after those, it writes such items at 25 MS/s, with no tags.
"""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr

path, out, headers, *items = sys.argv[1:]
tags = [
    gr.python_to_tag((item, pmt.intern(key), value, pmt.intern("usrp")))
    for item, position, frequency in ((0, 0, 2412e6), (4044, 81_821, 2437e6))
    for key, value in {
        "rx_time": pmt.make_tuple(pmt.from_uint64(1_767_268_800), pmt.from_double(0.5 + position / 25e6)),
        "rx_rate": pmt.from_double(25e6),
        "rx_freq": pmt.from_double(frequency),
    }.items()
]
source = blocks.vector_source_c(np.fromfile(path, np.complex64), False, 1, tags)
size, rate, relative, kind = gr.sizeof_gr_complex, 32_000, 1, blocks.GR_FILE_FLOAT
if items:
    size, kind, relative = int(items[0]), blocks.gr_file_types(int(items[1])), float(items[2])
    source, rate = blocks.file_source(size, path, False), 25e6 / relative
layout = kind, kind == blocks.GR_FILE_FLOAT, 1000, pmt.make_dict(), headers == "detached"
sink = blocks.file_meta_sink(size, out, rate, relative, *layout)
graph = gr.top_block()
graph.connect(source, sink)
graph.run()
sink.close()
