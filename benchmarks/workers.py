"""What a second worker gains on a flight line, beside what a second core gains on this machine.

python benchmarks/workers.py FOLDER [--lines 10000] [--rounds 5]

On shared cores one pair of runs says little, so the runs alternate and the median counts. The yardstick is a loop of
matrix products that fit the processor's cache and share nothing. The defaults need 20 GB of disk.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from flight_line import WIDTH, prepared_pattern, restore, write_scene
from threadpoolctl import threadpool_limits

YARDSTICK_SECONDS = 10


def products_in_fixed_time(_):
    left, right, out = np.ones((3, 256, 256), np.float32)
    count, end = 0, time.perf_counter() + YARDSTICK_SECONDS
    while time.perf_counter() < end:
        np.matmul(left, right, out=out)
        count += 1
    return count


def yardstick(threads):
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(products_in_fixed_time, range(threads)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lines", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)

    gains = []
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        header = Path(folder, "scene.hdr")
        write_scene(header, prepared_pattern(header), options.lines, WIDTH, "bil")
        for number in range(options.rounds):
            order = (2, 1) if number % 2 else (1, 2)
            seconds = {workers: restore(header, "--workers", str(workers))[0] for workers in order}
            products = {threads: yardstick(threads) for threads in order}
            gains.append((seconds[1] / seconds[2], products[2] / products[1]))
            ours, machine = gains[-1]
            print(f"{seconds[1]:.1f} s and {seconds[2]:.1f} s: {ours:.2f} times; yardstick {machine:.2f}", flush=True)
    ours, machine = np.median(gains, axis=0)
    print(f"median: two workers are {ours:.2f} times as fast as one; yardstick {machine:.2f}")


if __name__ == "__main__":
    main()
