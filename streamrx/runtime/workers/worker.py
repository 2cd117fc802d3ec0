"""A worker process. Its launcher writes its orders to standard input, and closes that to end it."""

import contextlib
import gc
import json
import os
import shutil
import sys
import threading
from typing import Any


def main() -> None:
    orders: dict[str, Any] = json.loads(sys.stdin.buffer.readline() or "null")
    if orders is None:
        return
    threading.Thread(target=_leave_with_launcher, args=(orders["folder"],), daemon=True).start()
    if orders["cpus"]:
        for thread in threading.enumerate():
            os.sched_setaffinity(thread.native_id or 0, orders["cpus"])
    # Users' algorithms are found wherever the launcher would find them.
    sys.path.extend(folder for folder in orders["path"] if folder not in sys.path)

    gc.disable()
    import trio

    from streamrx.runtime.workers.worker_loop import serve

    trio.run(serve, orders)


def _leave_with_launcher(folder: str) -> None:
    """A launcher kills its workers before it cleans up, so an end of input means that it died itself."""
    with contextlib.suppress(OSError):
        while os.read(0, 1):
            pass
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main()
