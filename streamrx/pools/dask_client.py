"""Reaching a Dask cluster, and sending work that only a worker of our own release unpacks.

A worker unpickles a task as it receives it, and shuts down if that fails. So a task goes as bytes, with the
source of a guard: neither needs streamrx, nor our version of Python.
"""

import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from streamrx.errors import InputError, RunError
from streamrx.host.release import release

_CONNECT_SECONDS = 10
_GUARD = """
import pickle
from distributed import get_worker

try:
    from streamrx.host.release import release
    own = "streamrx " + release()
except ImportError:
    own = "no streamrx, or an earlier release"
if own != wanted:
    raise RuntimeError(f"{mark}{get_worker().address} has {own}")
result = pickle.loads(sealed)()
"""
_RUN = "exec(guard, scope := dict(wanted=wanted, sealed=sealed, mark=mark)) or scope['result']"
_MARK = "the Dask worker at "


def connect(address: str) -> Any:
    """A `distributed.Client`."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError("--scheduler is empty: give the address that `dask scheduler` prints")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        _refuse(address, error, distributed.__version__)


def _refuse(address: str, error: Exception, own_version: str) -> NoReturn:
    """What a scheduler answers to a call that it does not know comes back as its own exception."""
    if isinstance(error, TypeError | KeyError | AttributeError) and "://" not in str(error):
        raise InputError(
            f"the Dask scheduler at {address!r} does not understand this machine's Dask {own_version} "
            f"({error!s:.200}): install one version of Dask here and on the cluster"
        ) from None
    raise InputError(
        f"no Dask scheduler answers at {address!r} ({error!s:.200}): give the address that it prints"
    ) from None


def submit_sealed(client: Any, work: Callable[[], Any], **options: Any) -> Any:
    """The future of its result. `options` are as for `Client.submit`."""
    from distributed.protocol.pickle import dumps

    scope = {"guard": _GUARD, "wanted": f"streamrx {release()}", "sealed": dumps(work), "mark": _MARK}
    with warnings.catch_warnings():
        # A task carries its samples on purpose: the scheduler can then run it again if a worker dies.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(eval, _RUN, scope, **options)


def check_release(error: BaseException) -> None:
    """Raises `RunError` if this is the guard's refusal."""
    if type(error) is RuntimeError and str(error).startswith(_MARK):
        raise RunError(
            f"{error!s:.300}, and this machine has streamrx {release()}. Install one release on all."
        ) from None
