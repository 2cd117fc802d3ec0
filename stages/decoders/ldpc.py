"""What an LDPC decoder is."""

from abc import ABC, abstractmethod

import numpy as np

from streamrx.stages.llr import checked_llrs
from streamrx.stages.simd.kernel import Bits, Floats, Indices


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
