"""The parity checks of LDPC codewords, and the encoder that satisfies them (19.3.11.7.3)."""

from typing import Annotated

import numpy as np

from streamrx.stages.simd.kernel import Bits, Indices, kernel, reads, writes


def check_sums(base: Indices, words: Bits) -> Bits:
    """H c for each of `words` (codewords, n), as (codewords, block rows, Z). All zero for a codeword."""
    rows, columns = base.shape
    blocks = np.ascontiguousarray(words).reshape(len(words), columns, words.shape[1] // columns)
    sums = np.zeros((len(words), rows, blocks.shape[2]), np.uint8)
    _add_checks(base, np.concatenate([blocks, blocks], axis=2), sums)
    return sums


def with_parity(base: Indices, information: Bits) -> Bits:
    """The codewords (codewords, n) that begin with `information` (codewords, k)."""
    (rows, columns), (count, k) = base.shape, information.shape
    z = k // (columns - rows)
    words = np.zeros((count, columns * z), np.uint8)
    words[:, :k] = information
    # In the sum of all block rows, every parity block cancels but the first. The rest follow step by step.
    words[:, k : k + z] = np.bitwise_xor.reduce(check_sums(base, words), axis=1)
    steps = np.bitwise_xor.accumulate(check_sums(base, words)[:, :-1], axis=1)
    words[:, k + z :] = steps.reshape(count, (rows - 1) * z)
    return words


@kernel
def _add_checks(
    base: Annotated[Indices, reads(np.int32, 2)],
    doubled: Annotated[Bits, reads(np.uint8, 3)],
    sums: Annotated[Bits, writes(np.uint8, 3)],
) -> None:
    count, rows, z = sums.shape
    for word in range(count):
        for row in range(rows):
            for column in range(base.shape[1]):
                shift = base[row, column]
                if shift >= 0:
                    for i in range(z):
                        sums[word, row, i] ^= doubled[word, column, np.uint64(shift + i)]
