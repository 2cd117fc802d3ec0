"""The parity-check matrices of the twelve LDPC codes (Annex F), and their encoder (19.3.11.7.3)."""

from fractions import Fraction
from functools import cache
from typing import Annotated

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Bits, Indices

BLOCK_COLUMNS = 24

# The information columns and the first parity column. The other parity columns are the same staircase in all.
_SHIFTS = {
    (648, "1/2"): """
         0  .  .  .  0  0  .  .  0  .  .  0  1
        22  0  .  . 17  .  0  0 12  .  .  .  .
         6  .  0  . 10  .  .  . 24  .  0  .  .
         2  .  .  0 20  .  .  . 25  0  .  .  .
        23  .  .  .  3  .  .  .  0  .  9 11  .
        24  . 23  1 17  .  3  . 10  .  .  .  .
        25  .  .  .  8  .  .  .  7 18  .  .  0
        13 24  .  .  0  .  8  .  6  .  .  .  .
         7 20  . 16 22 10  .  . 23  .  .  .  .
        11  .  .  . 19  .  .  . 13  .  3 17  .
        25  .  8  . 23 18  . 14  9  .  .  .  .
         3  .  .  . 16  .  .  2 25  5  .  .  1
    """,
    (648, "2/3"): """
        25 26 14  . 20  .  2  .  4  .  .  8  . 16  . 18  1
        10  9 15 11  .  0  .  1  .  . 18  .  8  . 10  .  .
        16  2 20 26 21  .  6  .  1 26  .  7  .  .  .  .  .
        10 13  5  0  .  3  .  7  .  . 26  .  . 13  . 16  .
        23 14 24  . 12  . 19  . 17  .  .  . 20  . 21  .  0
         6 22  9 20  . 25  . 17  .  8  . 14  . 18  .  .  .
        14 23 21 11 20  . 24  . 18  . 19  .  .  .  . 22  .
        17 11 11 20  . 21  . 26  .  3  .  . 18  . 26  .  1
    """,
    (648, "3/4"): """
        16 17 22 24  9  3 14  .  4  2  7  . 26  .  2  . 21  .  1
        25 12 12  3  3 26  6 21  . 15 22  . 15  .  4  .  . 16  .
        25 18 26 16 22 23  9  .  0  .  4  .  4  .  8 23 11  .  .
         9  7  0  1 17  .  .  7  3  .  3 23  . 16  .  . 21  .  0
        24  5 26  7  1  .  . 15 24 15  .  8  . 13  . 13  . 11  .
         2  2 19 14 24  1 15 19  . 21  .  2  . 24  .  3  .  2  1
    """,
    (648, "5/6"): """
        17 13  8 21  9  3 18 12 10  0  4 15 19  2  5 10 26 19 13 13  1
         3 12 11 14 11 25  5 18  0  9  2 26 26 10 24  7 14 20  4  2  .
        22 16  4  3 10 21 12  5 21 14 19  5  .  8  5 18 11  5  5 15  0
         7  7 14 14  4 16 16 24 24 10  1  7 15  6 10 26  8 18 21 14  1
    """,
    (1296, "1/2"): """
        40  .  .  . 22  . 49 23 43  .  .  .  1
        50  1  .  . 48 35  .  . 13  . 30  .  .
        39 50  .  .  4  .  2  .  .  .  . 49  .
        33  .  . 38 37  .  .  4  1  .  .  .  .
        45  .  .  .  0 22  .  . 20 42  .  .  .
        51  .  . 48 35  .  .  . 44  . 18  .  .
        47 11  .  .  . 17  .  . 51  .  .  .  0
         5  . 25  .  6  . 45  . 13 40  .  .  .
        33  .  . 34 24  .  .  . 23  .  . 46  .
         1  . 27  .  1  .  .  . 38  . 44  .  .
         . 18  .  . 23  .  .  8  0 35  .  .  .
        49  . 17  . 30  .  .  . 34  .  . 19  1
    """,
    (1296, "2/3"): """
        39 31 22 43  . 40  4  . 11  .  . 50  .  .  .  6  1
        25 52 41  2  6  . 14  . 34  .  .  . 24  . 37  .  .
        43 31 29  0 21  . 28  .  .  2  .  .  7  . 17  .  .
        20 33 48  .  4 13  . 26  .  . 22  .  . 46 42  .  .
        45  7 18 51 12 25  .  .  . 50  .  .  5  .  .  .  0
        35 40 32 16  5  .  . 18  .  . 43 51  . 32  .  .  .
         9 24 13 22 28  .  . 37  .  . 25  .  . 52  . 13  .
        32 22  4 21 16  .  .  . 27 28  . 38  .  .  .  8  1
    """,
    (1296, "3/4"): """
        39 40 51 41  3 29  8 36  . 14  .  6  . 33  . 11  .  4  1
        48 21 47  9 48 35 51  . 38  . 28  . 34  . 50  . 50  .  .
        30 39 28 42 50 39  5 17  .  6  . 18  . 20  . 15  . 40  .
        29  0  1 43 36 30 47  . 49  . 47  .  3  . 35  . 34  .  0
         1 32 11 23 10 44 12  7  . 48  .  4  .  9  . 17  . 16  .
        13  7 15 47 23 16 47  . 43  . 29  . 52  .  2  . 53  .  1
    """,
    (1296, "5/6"): """
        48 29 37 52  2 16  6 14 53 31 34  5 18 42 53 31 45  . 46 52  1
        17  4 30  7 43 11 24  6 14 21  6 39 17 40 47  7 15 41 19  .  .
         7  2 51 31 46 23 16 11 53 40 10  7 46 53 33 35  . 25 35 38  0
        19 48 41  1 10  7 36 47  5 29 52 52 31 10 26  6  3  2  . 51  1
    """,
    (1944, "1/2"): """
        57  .  .  . 50  . 11  . 50  . 79  .  1
         3  . 28  .  0  .  .  . 55  7  .  .  .
        30  .  .  . 24 37  .  . 56 14  .  .  .
        62 53  .  . 53  .  .  3 35  .  .  .  .
        40  .  . 20 66  .  . 22 28  .  .  .  .
         0  .  .  .  8  . 42  . 50  .  .  8  .
        69 79 79  .  .  . 56  . 52  .  .  .  0
        65  .  .  . 38 57  .  . 72  . 27  .  .
        64  .  .  . 14 52  .  . 30  .  . 32  .
         . 45  . 70  0  .  .  . 77  9  .  .  .
         2 56  . 57 35  .  .  .  .  . 12  .  .
        24  . 61  . 60  .  . 27 51  .  . 16  1
    """,
    (1944, "2/3"): """
        61 75  4 63 56  .  .  .  .  .  .  8  .  2 17 25  1
        56 74 77 20  .  .  . 64 24  4 67  .  7  .  .  .  .
        28 21 68 10  7 14 65  .  .  . 23  .  .  . 75  .  .
        48 38 43 78 76  .  .  .  .  5 36  . 15 72  .  .  .
        40  2 53 25  . 52 62  . 20  .  . 44  .  .  .  .  0
        69 23 64 10 22  . 21  .  .  .  .  . 68 23 29  .  .
        12  0 68 20 55 61  . 40  .  .  . 52  .  .  . 44  .
        58  8 34 64 78  .  . 11 78 24  .  .  .  .  . 58  1
    """,
    (1944, "3/4"): """
        48 29 28 39  9 61  .  .  . 63 45 80  .  .  . 37 32 22  1
         4 49 42 48 11 30  .  .  . 49 17 41 37 15  . 54  .  .  .
        35 76 78 51 37 35 21  . 17 64  .  .  . 59  7  .  . 32  .
         9 65 44  9 54 56 73 34 42  .  .  . 35  .  .  . 46 39  0
         3 62  7 80 68 26  . 80 55  . 36  . 26  .  9  . 72  .  .
        26 75 33 21 69 59  3 38  .  .  . 35  . 62 36 26  .  .  1
    """,
    (1944, "5/6"): """
        13 48 80 66  4 74  7 30 76 52 37 60  . 49 73 31 74 73 23  .  1
        69 63 74 56 64 77 57 65  6 16 51  . 64  . 68  9 48 62 54 27  .
        51 15  0 80 24 25 42 54 44 71 71  9 67 35  . 58  . 29  . 53  0
        16 29 36 41 44 56 59 37 50 24  . 65  4 65 52  .  4  . 73 52  1
    """,
}


@cache
def base_matrix(size: int, rate: Fraction) -> Indices:
    """The code of `size` bits as (block rows, 24) shifts. Its blocks are Z = size / 24 square.

    A shift of -1 is a block of zeros. Otherwise, the block's row i has its one in column (i + shift) mod Z.
    """
    lines = _SHIFTS[size, str(rate)].replace(".", "-1").strip().splitlines()
    rows = len(lines)
    staircase = np.eye(rows, rows - 1) + np.eye(rows, rows - 1, -1) - 1
    base = np.hstack([[list(map(int, line.split())) for line in lines], staircase]).astype(np.int32)
    base.flags.writeable = False
    return base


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


@simd.kernel
def _add_checks(
    base: Annotated[Indices, simd.reads(np.int32, 2)],
    doubled: Annotated[Bits, simd.reads(np.uint8, 3)],
    sums: Annotated[Bits, simd.writes(np.uint8, 3)],
) -> None:
    count, rows, z = sums.shape
    for word in range(count):
        for row in range(rows):
            for column in range(base.shape[1]):
                shift = base[row, column]
                if shift >= 0:
                    for i in range(z):
                        sums[word, row, i] ^= doubled[word, column, np.uint64(shift + i)]
