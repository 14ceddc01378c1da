"""How often `ife` misses the lowest minimum: `python -m benchmarks.ife_minima`."""

from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from tests.minima import sums_of_squares

SEEDS = range(10_000, 12_000)  # none that the starts were chosen on

if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        panels = list(pool.map(sums_of_squares, SEEDS, chunksize=20))
    several = sum(ends.max() > 1.000001 * ends.min() for _, ends in panels)
    missed = sum(own > 1.000001 * ends.min() for own, ends in panels)
    print(f"Of {len(panels):,} panels, {several} have several minima; ife misses in {missed}.")
