"""The link between the supervisor and a worker or node."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamrx.errors import RunError
from streamrx.transport.codec import CodecError
from streamrx.transport.links import Duplex
from streamrx.transport.network import LinkError
from streamrx.wiring.protocol import Control, Rejections, control_codec


class ControlLink:
    """A peer is named only at the supervisor's end."""

    def __init__(self, socket: Duplex) -> None:
        self.rejections = Rejections()
        self._socket = socket
        self._codec = control_codec()

    def send(self, message: Control, *peer: bytes) -> None:
        self._socket.send(*peer, self._codec.encode(message))

    async def receive(self) -> tuple[bytes, Control]:
        """The next well-formed message, after its peer."""
        while True:
            parts = await self._socket.receive()
            try:
                return parts[0], self._codec.decode(parts[-1])[0]
            except CodecError as error:
                self.rejections.add(f"on the control link: {error}")


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise what a nursery's exception group comes down to, and a socket's trouble as a failed run."""
    try:
        yield
    except (BaseExceptionGroup, LinkError) as caught:
        error: BaseException = caught
        if isinstance(caught, BaseExceptionGroup):  # Ctrl-C must not get lost behind an error.
            error = caught.subgroup(KeyboardInterrupt) or caught
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise (RunError(str(error)) if isinstance(error, LinkError) else error) from error.__cause__
