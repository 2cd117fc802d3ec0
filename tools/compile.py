"""Fill the cache of kernels, on up to four cores at once."""

from multiprocessing import get_context

from streamrx.compilation import compile_imported, import_stages
from streamrx.machine import usable_cores
from streamrx.stages.simd.kernel import KERNELS

if __name__ == "__main__":
    import_stages()
    with get_context("spawn").Pool(min(usable_cores(), 4), import_stages) as pool:
        pool.starmap(compile_imported, [(None, {kernel.name}) for kernel in KERNELS], chunksize=1)
