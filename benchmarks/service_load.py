"""Live streams, alone and while one of them searches, and then twice the load that the server can carry.

For twelve streams alone, in under a minute: --with-searcher --no-overload --seconds 8
"""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import psutil
from reference import blur_s
from serving import SET_PERIOD_S, SETTINGS, Footage, megabytes, parser, processor_s, serving

from berthsight import Client, Mode, Stream

OVERLOAD_STREAMS = 4
# Of the tumble's 150 frames: those that a stream has had before it is timed, and those that are timed.
FIRST_FRAME, PASS_FRAMES = 10, 130
# Streams that are out of step start on this many different frames, and so end before the footage turns back.
SPREAD_FRAMES = 10


def tracking_stream(client: Client, footage: Footage, first: int = FIRST_FRAME) -> Stream:
    """A latest-frame stream that has had the frames before `first`, and has found the target."""
    stream = client.stream("", footage.camera, SETTINGS, Mode.LATEST_FRAME)
    for index in range(first):
        if not stream.step(footage.frame(index)).measurement.valid:
            time.sleep(0.5)
    return stream


def paced(stream: Stream, footage: Footage, first: int, start: float, fps: int) -> np.ndarray:
    """For each frame: milliseconds from when it was due to its answer, and three flags.

    They say whether it is valid, is waiting on a search, and was sent. A frame that is overtaken while an answer is
    awaited is passed over, and is charged the wait for the next answer.
    """
    rows = []
    while len(rows) < PASS_FRAMES:
        time.sleep(max(0.0, start + len(rows) / fps - time.perf_counter()))
        newest = max(len(rows), int((time.perf_counter() - start) * fps))
        answer, now = stream.step(footage.frame(first + newest)), time.perf_counter()
        for index in range(len(rows), newest + 1):
            late_ms = 1000 * (now - start - index / fps)
            rows.append((late_ms, answer.measurement.valid, answer.wants_search, index == newest))
    return np.array(rows)


def one_pass(
    client: Client, server: psutil.Process, firsts: list[int], fps: int, shown: list[Footage], seed: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """New streams, once through their footage: each one's rows, and the server's and the clients' processor time."""

    def spent_s() -> np.ndarray:
        return np.array([processor_s(server), time.process_time()])

    with ExitStack() as stack, ThreadPoolExecutor(count := len(firsts)) as pool:
        streams = list(map(stack.enter_context, pool.map(partial(tracking_stream, client), shown, firsts)))
        before_s, starts = spent_s(), time.perf_counter() + 0.1 + np.random.default_rng(seed).random(count) / fps
        return list(pool.map(lambda *own: paced(*own, fps), streams, shown, firsts, starts)), spent_s() - before_s


def live(
    client: Client, server: psutil.Process, count: int, fps: int, searcher: bool, in_step: bool, seconds: float
) -> None:
    """A searcher is one of the `count`. Its frames are unrelated stills over the Earth, so it never has a track.

    Streams in step show the same frame at once, so their costly frames coincide. Others are each a frame further on.
    """
    firsts = [FIRST_FRAME + (0 if in_step else place % SPREAD_FRAMES) for place in range(count)]
    shown = [Footage("tumble")] * count
    if searcher:
        shown[-1], firsts[-1] = Footage("earth"), 0
    before, seeds = psutil.cpu_times(), range(math.ceil(seconds * fps / PASS_FRAMES))
    passes, spent_s = zip(*(one_pass(client, server, firsts, fps, shown, seed) for seed in seeds), strict=True)
    server_ms, clients_ms = 1000 * np.sum(spent_s, axis=0) / sum(rows[:, 3].sum() for each in passes for rows in each)
    spent = np.subtract(psutil.cpu_times(), before)
    stolen = dict(zip(before._fields, spent / spent.sum(), strict=True)).get("steal", 0.0)
    rows = np.concatenate([rows for each in passes for rows in each[: count - searcher]])
    searching = np.concatenate([each[-1] for each in passes])[:, 2].mean()
    median, high = np.percentile(rows[:, 0], [50, 99])
    print(
        f"{count} streams at {fps} a second, {'in' if in_step else 'out of'} step"
        + (f", one searching on {searching:.0%} of its frames: the others' " if searcher else ": ")
        + f"median {median:.1f} ms, mean {rows[:, 0].mean():.1f}, 99th percentile {high:.1f}, "
        f"worst {rows[:, 0].max():.1f}, {rows[:, 1].mean():.1%} valid, {1 - rows[:, 3].mean():.1%} passed over; "
        f"a frame takes {server_ms:.2f} ms of processor in the server and {clients_ms:.2f} in the client; "
        f"a blur is {1000 * blur_s():.2f} ms, and the host took {stolen:.1%} of the cores",
        flush=True,
    )


def overloaded(client: Client, server: psutil.Process, seconds: float) -> None:
    """JPEG frames cost the server far more than the sender, which can therefore outrun it on the same machine."""
    footage = Footage("tumble", jpeg=True)

    def flat_out(stream: Stream) -> int:
        end = time.perf_counter() + seconds / 4
        for index in itertools.count(FIRST_FRAME):
            stream.step(footage.frame(index))
            if time.perf_counter() > end:
                break
        return index

    with ExitStack() as stack, ThreadPoolExecutor(OVERLOAD_STREAMS) as pool:
        streams = [stack.enter_context(tracking_stream(client, footage)) for _ in range(OVERLOAD_STREAMS)]
        lasts = list(pool.map(flat_out, streams))
        capacity = sum(last + 1 - FIRST_FRAME for last in lasts) / (seconds / 4)
        period, before, start, ages = OVERLOAD_STREAMS / (2 * capacity), megabytes(server), time.perf_counter(), []
        for tick in range(round(seconds / period)):
            time.sleep(max(0.0, start + tick * period - time.perf_counter()))
            for stream, last in zip(streams, lasts, strict=True):
                stream.send(footage.frame(last + 1 + tick))
                if answer := stream.receive():
                    due = start + (answer.time_s / SET_PERIOD_S - last - 1) * period
                    ages.append(1000 * (time.perf_counter() - due))
        offered = OVERLOAD_STREAMS * (tick + 1) / (time.perf_counter() - start)
    first, _, last = np.array_split(ages, 3)
    print(
        f"capacity {capacity:.0f} JPEG frames a second; offered {offered:.0f}, answered {len(ages) / seconds:.0f}. "
        f"Median age of an answer {np.median(first):.1f} ms in the first third and {np.median(last):.1f} in the last; "
        f"99th percentile {np.percentile(ages, 99):.1f}. Memory {before:.0f} MB, then {megabytes(server):.0f}"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seconds", type=float, default=15.0, help="of each load")
    options.add_argument("--streams", type=int, nargs="*", default=[12], help="at once, with none searching")
    options.add_argument("--with-searcher", type=int, nargs="*", default=[8], help="at once, with one searching")
    options.add_argument("--fps", type=int, default=30)
    options.add_argument("--no-overload", action="store_true")
    arguments = options.parse_args()
    loads = [(count, False) for count in arguments.streams] + [(count, True) for count in arguments.with_searcher]
    with serving(arguments.model, arguments.workers) as (client, server):
        for (count, searcher), in_step in itertools.product(loads, (True, False)):
            live(client, server, count, arguments.fps, searcher, in_step, arguments.seconds)
        if not arguments.no_overload:
            overloaded(client, server, arguments.seconds)


if __name__ == "__main__":
    main()
