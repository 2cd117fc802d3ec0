"""A streaming emulator of a pipelined turbo receiver for IEEE 802.11n and 802.11ac MIMO-OFDM.

The names here and in `streamrx.extend` are the public API. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from streamrx.errors import InputError, RunError

if TYPE_CHECKING:
    from streamrx.api import Capture, decode, decode_async, decode_iter, generate, generate_file
    from streamrx.frame import Frame, Frames
    from streamrx.host.compilation import compile_kernels
    from streamrx.networks import Network, Networks
    from streamrx.profiling.api import Profiles, profile
    from streamrx.profiling.runs import Profile
    from streamrx.report import Summary
    from streamrx.simulation.api import simulate
    from streamrx.simulation.gaps import Gap
    from streamrx.simulation.rates import ErrorRate
    from streamrx.simulation.results import Results, load_results
    from streamrx.sizing.api import Designs, design
    from streamrx.sizing.designs import SizedDesign
    from streamrx.stages.analyser.quality import Quality
    from streamrx.stages.measure import Csi, Details, FailedHeader, Incident
    from streamrx.stages.phy.mac import Mpdu
    from streamrx.traffic.generator import SentFrame
    from streamrx.traffic.remarks import Skipped
else:
    # Loaded on first use, so that the command line and its workers start quickly.
    _HOMES = {
        "api": ("Capture", "decode", "decode_async", "decode_iter", "generate", "generate_file"),
        "host.compilation": ("compile_kernels",),
        "frame": ("Frame", "Frames"),
        "networks": ("Network", "Networks"),
        "stages.analyser.quality": ("Quality",),
        "stages.measure": ("Csi", "Details", "FailedHeader", "Incident"),
        "profiling.api": ("Profiles", "profile"),
        "profiling.runs": ("Profile",),
        "report": ("Summary",),
        "simulation.api": ("simulate",),
        "simulation.gaps": ("Gap",),
        "simulation.rates": ("ErrorRate",),
        "simulation.results": ("Results", "load_results"),
        "sizing.api": ("Designs", "design"),
        "sizing.designs": ("SizedDesign",),
        "stages.phy.mac": ("Mpdu",),
        "traffic.generator": ("SentFrame",),
        "traffic.remarks": ("Skipped",),
    }

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"streamrx.{module}"), name)
        raise AttributeError(f"module 'streamrx' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Capture",
    "Csi",
    "Designs",
    "Details",
    "ErrorRate",
    "FailedHeader",
    "Frame",
    "Frames",
    "Gap",
    "Incident",
    "InputError",
    "Mpdu",
    "Network",
    "Networks",
    "Profile",
    "Profiles",
    "Quality",
    "Results",
    "RunError",
    "SentFrame",
    "SizedDesign",
    "Skipped",
    "Summary",
    "compile_kernels",
    "decode",
    "decode_async",
    "decode_iter",
    "design",
    "generate",
    "generate_file",
    "load_results",
    "profile",
    "simulate",
]
