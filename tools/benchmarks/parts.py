"""Where one process spends a frame's time, by a timer around each kernel, and the cores for real time."""

import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

from traffic import UNIFORM, Traffic

import streamrx
from streamrx.stages.simd import Kernel

AIR_FRAMES_A_SECOND = 1 / 216e-6
"""Uniform frames, 16 us apart."""
PARTS = {
    "frontend": "The front end's kernels",
    "heard": "The front end's kernels",
    "demappers": "The demappers' kernels",
    "codes": "The decoders' kernels, with interleaving",
    "phy": "The decoders' kernels, with interleaving",
    "estimators": "The estimator's kernels, with the soft symbols",
    "llr": "The estimator's kernels, with the soft symbols",
}
"""By the kernel's package in `stages`."""
RUNS: dict[str, tuple[Traffic, int, dict[str, Any]]] = {
    "uniform": (UNIFORM, 2560, {}),
    "`--lanes 1`": (UNIFORM, 160, {"lanes": 1}),
}


def costs(path: Path, frames: int, options: dict[str, Any]) -> dict[str, float]:
    """In seconds a frame."""
    in_kernels: Counter[str] = Counter()
    call = Kernel.__call__

    def timed(kernel: Kernel[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        result = call(kernel, *arguments)
        in_kernels[kernel.name] += time.perf_counter() - began
        return result

    began = time.process_time()
    with patch.object(Kernel, "__call__", timed):
        found = sum(
            1 for _ in streamrx.decode_iter(path, format="cf32_le", channels=2, processes=1, **options)
        )
    total = time.process_time() - began
    assert found == frames, "frames were missed"
    parts = dict.fromkeys(PARTS.values(), 0.0)
    for name, seconds in in_kernels.items():
        parts[PARTS[name.split(".")[2]]] += seconds
    parts |= {"Python, and copying": total - sum(parts.values()), "All": total}
    return {part: seconds / frames for part, seconds in parts.items()}


def print_table(capture: Callable[[Traffic, int], Path]) -> None:
    costs(capture(UNIFORM, 4), 4, {})  # The first run fills caches.
    columns = [costs(capture(traffic, frames), frames, options) for traffic, frames, options in RUNS.values()]
    print("\n| part | cores for uniform traffic |", *(f"{name}, ms a frame |" for name in RUNS))
    print("|---" * (2 + len(RUNS)) + "|")
    for part, seconds in columns[0].items():
        cells = (f"{1e3 * column[part]:.2f} |" for column in columns)
        print(f"| {part} | {seconds * AIR_FRAMES_A_SECOND:.1f} |", *cells)
