"""The system's SoapySDR library, by its C interface (SoapySDR/Device.h, version 0.8).

Its own Python module is built for the system's Python, and so is not found from a virtual environment.
"""

import ctypes
import ctypes.util
from collections.abc import Mapping
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_longlong, c_size_t, c_void_p
from functools import cache
from threading import Lock
from typing import Any

from streamrx.errors import InputError

TIMEOUT, CORRUPTION, OVERFLOW = -1, -3, -4
_RECEIVE = 1
HAS_TIME, END_ABRUPT = 1 << 2, 1 << 3
_START_DELAY_NS = 100_000_000
_HOW_TO_GET = (
    "Install it with your radio's module, such as: sudo apt install libsoapysdr0.8 soapysdr-tools "
    "soapysdr-module-hackrf. On macOS: brew install soapysdr soapyhackrf."
)
_LIBRARY_NAMES = "libSoapySDR.so.0.8", "libSoapySDR.so", "/opt/homebrew/lib/libSoapySDR.dylib"
_CHANNEL = c_void_p, c_int, c_size_t
_STREAM = c_void_p, c_void_p


class _Range(ctypes.Structure):
    _fields_ = ("minimum", c_double), ("maximum", c_double), ("step", c_double)


class _Keywords(ctypes.Structure):
    _fields_ = ("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p))


_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "makeStrArgs": (c_void_p, c_char_p),
    "unmake": (c_int, c_void_p),
    "lastError": (c_char_p,),
    "getNumChannels": (c_size_t, c_void_p, c_int),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setBandwidth": (c_int, *_CHANNEL, c_double),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "getGainMode": (c_bool, *_CHANNEL),
    "getGainRange": (_Range, *_CHANNEL),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "hasHardwareTime": (c_bool, c_void_p, c_char_p),
    "getHardwareTime": (c_longlong, c_void_p, c_char_p),
    "setupStream": (c_void_p, c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "getStreamMTU": (c_size_t, *_STREAM),
    "deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "closeStream": (c_int, *_STREAM),
}
"""Of the functions `SoapySDRDevice_NAME`: the result's type, and then the arguments'."""


class SoapyError(Exception):
    """In the driver's words."""


@cache
def library() -> ctypes.CDLL:
    for name in filter(None, (ctypes.util.find_library("SoapySDR"), *_LIBRARY_NAMES)):
        try:
            loaded = ctypes.CDLL(name)
        except OSError:
            continue
        loaded.SoapySDR_getABIVersion.restype = loaded.SoapySDR_errToStr.restype = c_char_p
        if (version := loaded.SoapySDR_getABIVersion().decode()).startswith(("0.5", "0.6", "0.7")):
            raise InputError(
                f"This machine's SoapySDR is {version}, and a radio needs 0.8 or later. {_HOW_TO_GET}"
            )
        for function_name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(loaded, f"SoapySDRDevice_{function_name}")
            function.restype, function.argtypes = result, arguments
        return loaded
    raise InputError(f"A radio needs the SoapySDR library, which this machine lacks. {_HOW_TO_GET}")


class Device:
    """The receiving side of one radio. Its methods raise `SoapyError`."""

    def __init__(self, arguments: str) -> None:
        self._library, self._closing = library(), Lock()
        self._stream: int | None = None
        self._is_active = False
        self._handle = self._library.SoapySDRDevice_makeStrArgs(arguments.encode(errors="surrogateescape"))
        if not self._handle:
            raise self._error()

    @property
    def channels(self) -> int:
        return int(self._call("getNumChannels", _RECEIVE))

    def set(self, setting: str, channel: int, *value: object) -> None:
        if self._call(f"set{setting}", _RECEIVE, channel, *value):
            raise self._error()

    def get(self, setting: str, channel: int) -> float:
        return float(self._call(f"get{setting}", _RECEIVE, channel))

    def gain_range(self, channel: int) -> tuple[float, float]:
        found = self._call("getGainRange", _RECEIVE, channel)
        return found.minimum, found.maximum

    def set_up_stream(self, channels: int, arguments: Mapping[str, str]) -> None:
        """A stream of complex64, from the first so many channels."""
        listed = (c_size_t * channels)(*range(channels))
        keys, values = (
            (c_char_p * len(arguments))(*(text.encode(errors="replace") for text in texts))
            for texts in (arguments.keys(), arguments.values())
        )
        keywords = _Keywords(len(arguments), keys, values)
        self._stream = self._call("setupStream", _RECEIVE, b"CF32", listed, channels, byref(keywords))
        if not self._stream:
            raise self._error()

    def start(self, together: bool) -> None:
        """A USRP starts several channels `together` only if it is told when."""
        code = -1
        if together and self._call("hasHardwareTime", b""):
            when = self._call("getHardwareTime", b"") + _START_DELAY_NS
            code = self._call("activateStream", self._stream, HAS_TIME, when, 0)
        if code and (code := self._call("activateStream", self._stream, 0, 0, 0)):
            raise self.failure(code)
        self._is_active = True

    @property
    def buffer_samples(self) -> int:
        """What the stream's driver gets from the radio at a time."""
        return int(self._call("getStreamMTU", self._stream))

    @property
    def read_addresses(self) -> tuple[int, int, int]:
        """For a kernel that calls `readStream`: that function, and its first two arguments."""
        function = ctypes.cast(self._library.SoapySDRDevice_readStream, c_void_p).value
        return function or 0, self._handle, self._stream or 0

    def failure(self, code: int) -> SoapyError:
        """The error that a stream's negative code stands for."""
        return SoapyError(str(self._error()) or self._library.SoapySDR_errToStr(code).decode())

    def close(self) -> None:
        with self._closing:
            if self._is_active:
                self._call("deactivateStream", self._stream, 0, 0)
            if self._stream:
                self._call("closeStream", self._stream)
            if self._handle:
                self._call("unmake")
            self._handle, self._stream, self._is_active = None, None, False

    def _call(self, name: str, *arguments: object) -> Any:
        return getattr(self._library, f"SoapySDRDevice_{name}")(self._handle, *arguments)

    def _error(self) -> SoapyError:
        text = self._library.SoapySDRDevice_lastError() or b""
        return SoapyError(" ".join(text.decode(errors="replace").split())[:300])
