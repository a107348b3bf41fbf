"""Live streams while one of them searches, and then twice the load that the server can carry."""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
from reference import blur_s
from serving import SET_PERIOD_S, SETTINGS, Footage, megabytes, parser, serving

from berthsight import Client, Mode, Stream

OVERLOAD_STREAMS = 4
# Of the tumble's 150 frames: those that a stream has had before it is timed, and those that are timed.
FIRST_FRAME, PASS_FRAMES = 10, 130


def tracking_stream(client: Client, footage: Footage, first: int = FIRST_FRAME) -> Stream:
    """A latest-frame stream that has had the frames before `first`, and has found the target."""
    stream = client.stream("", footage.camera, SETTINGS, Mode.LATEST_FRAME)
    for index in range(first):
        if not stream.step(footage.frame(index)).measurement.valid:
            time.sleep(0.5)
    return stream


def paced(stream: Stream, footage: Footage, first: int, start: float, fps: int) -> np.ndarray:
    """For each frame: milliseconds from when it was due to its answer, whether valid, whether waiting on a search.

    A frame that is overtaken while an answer is awaited is passed over, and is charged the wait for the next answer.
    """
    rows = []
    while len(rows) < PASS_FRAMES:
        time.sleep(max(0.0, start + len(rows) / fps - time.perf_counter()))
        newest = max(len(rows), int((time.perf_counter() - start) * fps))
        answer, now = stream.step(footage.frame(first + newest)), time.perf_counter()
        for index in range(len(rows), newest + 1):
            rows.append((1000 * (now - start - index / fps), answer.measurement.valid, answer.wants_search))
    return np.array(rows)


def one_pass(client: Client, firsts: list[int], fps: int, tumble: Footage, stills: Footage, seed: int) -> list:
    """New streams, once through the tumble. The last is the searcher."""
    with ExitStack() as stack, ThreadPoolExecutor(count := len(firsts)) as pool:
        streams = [stack.enter_context(tracking_stream(client, tumble, first)) for first in firsts[:-1]]
        streams.append(stack.enter_context(client.stream("", stills.camera, SETTINGS, Mode.LATEST_FRAME)))
        starts = time.perf_counter() + 0.1 + np.random.default_rng(seed).random(count) / fps
        footage = [*[tumble] * (count - 1), stills]
        return list(pool.map(lambda *own: paced(*own, fps), streams, footage, firsts, starts))


def with_a_searcher(client: Client, count: int, fps: int, in_step: bool, seconds: float) -> None:
    """The searcher's frames are unrelated stills over the Earth, so it never has a track.

    Streams in step show the same frame at once, so their costly frames coincide. Others are each a frame further on.
    """
    firsts = [FIRST_FRAME + (0 if in_step else place) for place in range(count)]
    footage = Footage("tumble"), Footage("earth")
    before = psutil.cpu_times()
    passes = [one_pass(client, firsts, fps, *footage, seed) for seed in range(math.ceil(seconds * fps / PASS_FRAMES))]
    spent = np.subtract(psutil.cpu_times(), before)
    stolen = dict(zip(before._fields, spent / spent.sum(), strict=True)).get("steal", 0.0)
    others, searcher = [rows for each in passes for rows in each[:-1]], np.concatenate([each[-1] for each in passes])
    rows = np.concatenate(others)
    median, high = np.percentile(rows[:, 0], [50, 99])
    print(
        f"{count} streams at {fps} a second, {'in' if in_step else 'out of'} step, "
        f"one searching on {searcher[:, 2].mean():.0%} of its frames: the others' "
        f"median {median:.1f} ms, mean {rows[:, 0].mean():.1f} ms, 99th percentile {high:.1f} ms (goal 33), "
        f"{rows[:, 1].mean():.1%} valid; "
        f"a blur is {1000 * blur_s():.2f} ms, and the host took {stolen:.1%} of the cores"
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
    arguments = options.parse_args()
    with serving(arguments.model) as (client, server):
        for (count, fps), in_step in itertools.product(((4, 15), (8, 15), (8, 30)), (True, False)):
            with_a_searcher(client, count, fps, in_step, arguments.seconds)
        overloaded(client, server, arguments.seconds)


if __name__ == "__main__":
    main()
