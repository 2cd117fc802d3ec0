"""The ZeroMQ library that pyzmq has loaded, for kernels that call it themselves."""

import ctypes
import sys
from functools import cache

import zmq

MESSAGE_WORDS = 8
"""The size of a `zmq_msg_t`."""
DONT_WAIT = int(zmq.DONTWAIT)


@cache
def library() -> ctypes.CDLL | None:
    """None where pyzmq was built so that it hides the library's functions."""
    try:
        found = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        found.zmq_msg_data.restype, found.zmq_msg_size.restype = ctypes.c_void_p, ctypes.c_size_t
    except (OSError, AttributeError):
        return None
    return found


def address_of(function: object) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
