"""What an LDPC decoder is, and ours: layered belief propagation in int16.

A vector holds 32 checks of one block row of one codeword. Each block column is stored twice, end to end, so
that a load at an offset rotates it. A block row writes its columns back as it has rotated them, and the next
one's offset allows for that. Elements beyond Z repeat the first ones and pass through the same arithmetic, so
nothing is masked.

Inside the kernel, LLRs are ln P(0) / P(1): the sign bit is then the bit, and a check is an exclusive or.
"""

from abc import ABC, abstractmethod
from functools import cache, lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Counts, Floats, Indices
from streamrx.stages.codes.ldpc.matrices import BLOCK_COLUMNS
from streamrx.stages.llr import LLR_LIMIT, checked_llrs, saturated

_CHECKS = 32
_SCALE = 32
"""Steps a nat. The channel and twelve checks, each at `LLR_LIMIT`, still fit in int16."""
_LIMIT = int(LLR_LIMIT * _SCALE)
_COLUMN_SPACE = 192
"""Room for Z = 81, and for three vectors after that."""

_checks, _filled = simd.viewer(_CHECKS), simd.filler(_CHECKS)
_LOW_BITS = np.array([(1 << count) - 1 for count in range(8)], np.uint64)

_MOST_ROWS, _MOST_EDGES, _MOST_VECTORS = 12, 88, 3
GRAPH = np.dtype(
    [
        ("z", np.int64),
        ("rows", np.int64),
        ("row_starts", np.int32, _MOST_ROWS + 1),  # Each block row's first edge
        ("homes", np.int32, _MOST_EDGES),  # Where an edge's column is stored
        ("loads", np.int32, (2, _MOST_EDGES)),  # Where it is loaded from: in the first iteration, and later
        ("resting_loads", np.int32, (2, _MOST_EDGES)),  # The same before the first iteration, and after any
        ("unrotated", np.int32, (2, BLOCK_COLUMNS)),  # Where each column's first bit is at those two times
    ]
)
"""One of the twelve codes. An edge is a block that is not zero. Edges are numbered row by row."""
SCRATCH = np.dtype(
    [
        ("beliefs", np.int16, (1, BLOCK_COLUMNS * _COLUMN_SPACE)),
        ("messages", np.int16, (_MOST_VECTORS, _MOST_EDGES, _CHECKS)),
        ("incoming", np.int16, (_MOST_VECTORS, BLOCK_COLUMNS, _CHECKS)),
        ("summary", np.int16, (_MOST_VECTORS, 4, _CHECKS)),
    ]
)
"""What the decoder works in. It is quickest if that starts on a cache line."""
_Graph = Annotated[NDArray[np.void], simd.reads(GRAPH, 1)]
_Scratch = Annotated[NDArray[np.void], simd.writes(SCRATCH, 1)]
RAN, HOLDS = range(2)
"""The columns of the outcomes of codewords: the iterations that each ran, and whether its checks hold."""


class LdpcDecoder(ABC):
    """One iteration's decoder for one of the twelve LDPC codes. It is given whole codewords, each once.

    Args:
        base: (block rows, 24), the parity-check matrix in blocks of `z` by `z`. An entry of -1 is a block
            of zeros. Any other is a shift: the block's row i has its one in column (i + shift) mod `z`.
        z: 27, 54 or 81. A codeword has n = 24 `z` bits, with the information first.
    """

    def __init__(self, base: Indices, z: int) -> None:
        self.base, self.z = base, z

    @abstractmethod
    def decode(self, llr: Floats) -> Floats:
        """Extrinsic LLRs (codewords, n), from read-only LLRs of that shape, both as ln P(1) / P(0).

        A shortened bit comes as -64, a punctured one as 0, and a repeated one as the sum of its copies.
        The codewords may be of different frames, so the result for one must not depend on the others.
        """

    def decide(self, llr: Floats) -> Bits:
        """The bits (codewords, n), from LLRs as for `decode`. The default is the a posteriori signs.

        Only the last decoder is asked, and only for the codewords that `decode` left with a failed check.
        """
        return (llr + checked_llrs(self.decode(llr), llr.shape) > 0).astype(np.uint8)


class CompiledLdpcDecoder(simd.Struct, LdpcDecoder):
    """An LDPC decoder as kernels call it. Ours overrides `write`. Any other is the `inner` one of this."""

    iterations: ClassVar[int] = 16
    """At most, in each turbo iteration. A plug-in does not say how many it ran, and counts as running all."""
    final_iterations: ClassVar[int] = 50
    """The same, for `decide`. With none, the last turbo iteration's signs stand."""
    skips: ClassVar[bool] = False
    """Whether it leaves alone a codeword whose checks held at the decoder before."""

    inner: LdpcDecoder

    def decode(self, llr: Floats) -> Floats:
        extrinsic = np.empty(self.checked(llr).shape, np.float32)
        self.write(np.ascontiguousarray(llr, np.float32), extrinsic, _new_outcomes(llr))
        return extrinsic

    def decide_and_count(self, llr: Floats) -> tuple[Bits, Counts | int]:
        """As `decide`, and the iterations for each codeword."""
        return self.inner.decide(llr), self.final_iterations

    def checked(self, llr: Floats) -> Floats:
        if llr.shape[1:] != (self.base.shape[1] * self.z,):
            raise ValueError(f"LLRs of shape {llr.shape} are not codewords of this code")
        return llr

    @simd.method
    def write(self, llr: simd.Floats2, extrinsic: simd.OutFloats2, outcomes: simd.OutCounts2) -> None:
        self.ask_inner(llr, extrinsic, outcomes)

    @simd.callback
    def ask_inner(self, llr: simd.Floats2, extrinsic: simd.OutFloats2, outcomes: simd.OutCounts2) -> None:
        extrinsic[:] = checked_llrs(self.inner.decode(llr.copy()), llr.shape)
        outcomes[:] = self.iterations, False


def limits_of(chosen: type) -> type[CompiledLdpcDecoder]:
    """The class whose iterations and skipping count for the one that the user has chosen."""
    return chosen if issubclass(chosen, CompiledLdpcDecoder) else CompiledLdpcDecoder


def _new_outcomes(llr: Floats) -> Counts:
    return np.empty((len(llr), 2), np.int64)


def compiled_ldpc_decoder(decoder: LdpcDecoder, base: Indices, z: int) -> CompiledLdpcDecoder:
    if isinstance(decoder, CompiledLdpcDecoder) and type(decoder).decode is CompiledLdpcDecoder.decode:
        return decoder
    wrapper = CompiledLdpcDecoder(base, z)
    wrapper.inner = decoder
    return wrapper


class LayeredDecoder(CompiledLdpcDecoder):
    """Each check combines its three least reliable bits by the sum-product rule.

    A codeword stops once all its checks hold. Its bits are then as good as certain, and are reported so.
    """

    trust = 0.8
    """Scales the LLRs in the turbo loop. Max-log overstates them, and the bits of one tone err together."""

    graph: _Graph
    scratch: _Scratch
    most_iterations: int
    scale: float

    def __init__(self, base: Indices, z: int) -> None:
        super().__init__(base, z)
        self.graph, self.scratch = graph_of(base, z), simd.aligned_record(SCRATCH)
        self.most_iterations, self.scale = self.iterations, self.trust

    @simd.method
    def write(self, llr: simd.Floats2, extrinsic: simd.OutFloats2, outcomes: simd.OutCounts2) -> None:
        _decode(
            llr, self.graph, self.most_iterations, self.scale, LLR_LIMIT, self.scratch, extrinsic, outcomes
        )

    def decide(self, llr: Floats) -> Bits:
        return self._decided(llr)[0]

    def decide_and_count(self, llr: Floats) -> tuple[Bits, Counts | int]:
        is_own = type(self).decide is LayeredDecoder.decide
        return self._decided(llr) if is_own else (self.decide(llr), self.final_iterations)

    def propagate(
        self, llr: Floats, iterations: int, trust: float = 1.0, certainty: float = LLR_LIMIT
    ) -> Floats:
        """Extrinsic LLRs, given `trust` times `llr`. They are +-`certainty` where all checks hold."""
        return self._propagated(llr, iterations, trust, certainty)[0]

    def _decided(self, llr: Floats) -> tuple[Bits, Counts]:
        extrinsic, outcomes = self._propagated(llr, self.final_iterations, 1.0, np.inf)
        return (extrinsic > -llr).view(np.uint8), outcomes[:, RAN]

    def _propagated(
        self, llr: Floats, iterations: int, trust: float, certainty: float
    ) -> tuple[Floats, Counts]:
        llr, extrinsic = np.ascontiguousarray(self.checked(llr), np.float32), np.empty(llr.shape, np.float32)
        _decode(
            llr,
            self.graph,
            iterations,
            trust,
            certainty,
            self.scratch,
            extrinsic,
            outcomes := _new_outcomes(llr),
        )
        return extrinsic, outcomes


@cache
def layered_decoder(iterations: int | None, skips: bool) -> type[LayeredDecoder]:
    """As a chip would have it. Under a limit to the `iterations`, the last decoder gets no more."""
    limits = {} if iterations is None else {"iterations": iterations, "final_iterations": 0}
    return type(LayeredDecoder.__name__, (LayeredDecoder,), {"skips": skips, **limits})


def graph_of(base: Indices, z: int) -> NDArray[np.void]:
    """One `GRAPH`, from the arguments of an `LdpcDecoder`."""
    return _graph(base.astype(np.int32).tobytes(), z)


@lru_cache(maxsize=16)
def _graph(base_bytes: bytes, z: int) -> NDArray[np.void]:
    base = np.frombuffer(base_bytes, np.int32).reshape(-1, BLOCK_COLUMNS)
    rows, edge_columns = np.nonzero(base >= 0)
    shifts, homes = base[rows, edge_columns], edge_columns * _COLUMN_SPACE
    rotations = np.zeros(BLOCK_COLUMNS, np.int32)
    loads, resting = np.empty((2, len(rows)), np.int32), np.empty((2, BLOCK_COLUMNS), np.int32)
    for iteration in range(2):
        resting[iteration] = rotations
        for edge, (column, shift) in enumerate(zip(edge_columns, shifts, strict=True)):
            loads[iteration, edge] = homes[edge] + (shift - rotations[column]) % z
            rotations[column] = shift
    graphs, edges = np.zeros(1, GRAPH), len(rows)
    graph = graphs[0]
    graph["z"], graph["rows"] = z, len(base)
    graph["row_starts"][: len(base) + 1] = np.searchsorted(rows, np.arange(len(base) + 1))
    graph["homes"][:edges], graph["loads"][:, :edges] = homes, loads
    graph["resting_loads"][:, :edges] = homes + (shifts - resting[:, edge_columns]) % z
    graph["unrotated"] = np.arange(BLOCK_COLUMNS) * _COLUMN_SPACE + -resting % z
    return graphs


@simd.inlined
def _softening(x: simd.Vector) -> simd.Vector:
    """ln(1 + exp(-x)) for x >= 0, as two straight lines."""
    return max(max(21 - simd.shifted_down(x * 3, 3), 12 - simd.shifted_down(x, 3)), 0)


@simd.inlined
def _box_plus(a: simd.Vector, b: simd.Vector) -> simd.Vector:
    """How sure the sum of two bits is, from how sure each is."""
    return max(min(a, b) - _softening(simd.magnitude(a - b)) + _softening(a + b), 0)


@simd.inlined
def _fixed(llr: simd.Vector, trust: float) -> simd.Vector:
    steps = saturated(llr) * (-_SCALE * trust)
    return simd.truncated(steps + simd.where(steps < 0, -0.5, simd.filled(0.5)))


@simd.inlined
def _load(llr: Any, trust: float, z: int, beliefs: Any) -> None:
    """Two copies of each column and the start of a third: enough for its last vector at any rotation."""
    for column in range(llr.shape[1] // z):
        home = column * _COLUMN_SPACE
        for block in range(simd.block_count(z)):
            start = simd.block_start(block, z)
            fixed = _fixed(simd.columns(llr, column * z + start)[0], trust)
            simd.columns(beliefs, home + start)[0] = fixed
            simd.columns(beliefs, home + z + start)[0] = fixed
            if block == 0:
                simd.columns(beliefs, home + 2 * z)[0] = fixed


@simd.inlined
def _is_codeword(beliefs: Any, row_starts: Any, loads: Any, vectors: int) -> bool:
    """A bit of which nothing is known fails its checks. Otherwise silence would pass for the zero word."""
    for row in range(len(row_starts) - 1):
        for vector in range(vectors):
            parity, least = _filled(np.int16(0)), _filled(np.int16(1))
            for edge in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                belief = _checks(beliefs, loads[edge] + vector * _CHECKS)[0]
                parity, least = simd.xor(parity, belief), min(least, simd.magnitude(belief))
            if simd.packed(min(parity, least - 1) < 0):
                return False
    return True


@simd.inlined
def _update_row(
    beliefs: Any,
    z: int,
    homes: Any,
    loads: Any,
    first: int,
    degree: int,
    messages: Any,
    incoming: Any,
    summary: Any,
    vectors: int,
) -> None:
    for vector in range(vectors):
        parity = _filled(np.int16(0))
        least = second = third = _filled(np.int16(_LIMIT))
        for i in range(degree):
            edge = np.uint64(first + i)
            told = _checks(beliefs, loads[edge] + vector * _CHECKS)[0] - messages[vector, edge]
            incoming[vector, i] = told
            parity, size = simd.xor(parity, told), simd.magnitude(told)
            third = min(third, max(second, size))
            second = min(second, max(least, size))
            least = min(least, size)
        to_least = _box_plus(second, third)
        summary[vector, 0], summary[vector, 1] = parity, least
        summary[vector, 2], summary[vector, 3] = to_least, _box_plus(least, to_least)
    # Only now, since the row's vectors read one another's part of each column.
    for vector in range(vectors):
        parity, least = summary[vector, 0], summary[vector, 1]
        to_least, to_others = summary[vector, 2], summary[vector, 3]
        for i in range(degree):
            edge, told = np.uint64(first + i), incoming[vector, i]
            size = simd.where(simd.magnitude(told) == least, to_least, to_others)
            message = simd.where(simd.xor(parity, told) < 0, 0 - size, size)
            messages[vector, edge] = message
            home = homes[edge] + vector * _CHECKS
            _checks(beliefs, home)[0] = told + message
            _checks(beliefs, home + z)[0] = told + message


@simd.inlined
def _store(
    beliefs: Any, unrotated: Any, z: int, llr: Any, trust: float, certainty: float, extrinsic: Any
) -> None:
    """`certainty` is zero unless all checks hold."""
    for column in range(len(unrotated)):
        for block in range(simd.block_count(z)):
            start = simd.block_start(block, z)
            belief = simd.columns(beliefs, unrotated[column] + start)[0]
            if certainty:
                result = simd.where(belief < 0, certainty, simd.filled(-certainty))
            else:
                result = simd.floated(_fixed(simd.columns(llr, column * z + start)[0], trust) - belief) * (
                    1 / _SCALE
                )
            simd.columns(extrinsic, column * z + start)[0] = result


@simd.subroutine
def decode_word(llr: Floats, graph: Any, iterations: int, trust: float, scratch: Any) -> tuple[bool, int]:
    """Leave in `scratch` the beliefs from `trust` times `llr` (1, n).

    Returns whether all checks hold, and the iterations that it ran.
    """
    z, row_starts, beliefs = graph.z, graph.row_starts[: graph.rows + 1], scratch.beliefs
    messages, incoming = _checks(scratch.messages, 0), _checks(scratch.incoming, 0)
    summary, vectors = _checks(scratch.summary, 0), (z + _CHECKS - 1) // _CHECKS
    _load(llr, trust, z, beliefs)
    for done in range(iterations + 1):
        later = min(done, 1)
        is_codeword = _is_codeword(beliefs, row_starts, graph.resting_loads[later], vectors)
        if is_codeword or done == iterations:
            break
        if done == 0:
            for vector in range(vectors):
                for edge in range(row_starts[-1]):
                    messages[vector, edge] = _filled(np.int16(0))
        loads = graph.loads[later]
        for row in range(graph.rows):
            first, degree = row_starts[row], row_starts[row + 1] - row_starts[row]
            _update_row(beliefs, z, graph.homes, loads, first, degree, messages, incoming, summary, vectors)
    return is_codeword, done


@simd.inlined
def first_bits(graph: Any, ran: int) -> Any:
    """Where each column's first belief lies after so many iterations."""
    return graph.unrotated[min(ran, 1)]


@simd.inlined
def write_decisions(scratch: Any, unrotated: Any, z: int, count: int, octets: Bits, position: int) -> None:
    """A decoded word's first `count` bits, from the bit `position` on. It spoils five octets more."""
    for column, first in enumerate(range(0, count, z)):
        for start in range(0, min(z, count - first), _CHECKS):
            ones = simd.packed(_checks(scratch.beliefs, unrotated[column] + start)[0] < 0)
            place, held = divmod(np.uint64(position + first + start), np.uint64(8))
            merged = ones << held | octets[place] & _LOW_BITS[held]
            for i in range(_CHECKS // 8 + 1):
                octets[place + np.uint64(i)] = merged >> np.uint64(8 * i)


@simd.kernel
def _decode(
    llr: simd.Floats2,
    graph: _Graph,
    iterations: int,
    trust: float,
    certainty: float,
    scratch: _Scratch,
    extrinsic: simd.OutFloats2,
    outcomes: simd.OutCounts2,
) -> None:
    for word in range(len(llr)):
        given, result = llr[word : word + 1], extrinsic[word : word + 1]
        is_codeword, ran = decode_word(given, graph[0], iterations, trust, scratch[0])
        outcomes[word, RAN], outcomes[word, HOLDS] = ran, is_codeword
        unrotated, z = first_bits(graph[0], ran), graph[0].z
        _store(scratch[0].beliefs, unrotated, z, given, trust, certainty if is_codeword else 0.0, result)
