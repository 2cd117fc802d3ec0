"""The experiments by name, in the paper's order and then ours. Nothing loads before it is used."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamrx.reproduction.bench import Bench
    from streamrx.reproduction.claims import Findings

PAPERS = {
    "correlation": "innovations:correlation",
    "threshold": "innovations:threshold",
    "open-loop": "open_loop:open_loop",
    "exit": "exit_chart:exit_chart",
    "2x2": "error_rates:two_streams",
    "3x3": "error_rates:three_streams",
    "4x4": "error_rates:four_streams",
}
EXPERIMENTS = PAPERS | {
    "2x2-map-sova": "error_rates:two_streams_as_paper",
    "readings": "readings:readings",
    "pipeline": "beyond_paper:pipeline",
    "channels": "beyond_paper:channels",
    "front-end": "beyond_paper:front_end",
    "decoders": "beyond_paper:decoders",
    "rescue": "beyond_paper:rescue",
    "lag": "beyond_paper:lag",
    "llr-bits": "beyond_paper:word_length",
}


def experiment(name: str) -> "Callable[[Bench], Findings]":
    module, function = EXPERIMENTS[name].split(":")
    run: Callable[[Bench], Findings] = getattr(import_module(f"streamrx.reproduction.{module}"), function)
    return run
