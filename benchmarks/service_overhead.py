"""The round trip of a raw 640x480 frame less the pipeline's own time, beside a bare Python gRPC stream."""

import multiprocessing
import queue
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
from reference import blur_s
from serving import SETTINGS, Footage, parser, serving

FRAMES = 2000


def bare_server(ports: multiprocessing.Queue) -> None:
    """It parses nothing, and answers each message with a kilobyte."""
    server = grpc.server(ThreadPoolExecutor(1))
    method = grpc.stream_stream_rpc_method_handler(lambda requests, _: (bytes(1024) for _ in requests))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Bare", {"Echo": method})])
    ports.put(server.add_insecure_port("127.0.0.1:0"))
    server.start()
    server.wait_for_termination()


def main() -> None:
    options, footage = parser(__doc__).parse_args(), Footage("tumble")
    spawn = multiprocessing.get_context("spawn")
    ports, requests = spawn.Queue(), queue.SimpleQueue()
    spawn.Process(target=bare_server, args=(ports,), daemon=True).start()
    rows = []
    with (
        grpc.insecure_channel(f"127.0.0.1:{ports.get()}", [("grpc.enable_http_proxy", 0)]) as channel,
        serving(options.model, options.workers) as (client, _),
        client.stream("", footage.camera, SETTINGS) as stream,
    ):
        echoes = channel.stream_stream("/Bare/Echo")(iter(requests.get, None))
        for frame in map(footage.frame, range(FRAMES)):
            started = time.perf_counter()
            pipeline_ms = stream.step(frame).elapsed_ms
            answered = time.perf_counter()
            requests.put(frame.image.tobytes())
            next(echoes)
            rows.append(
                (pipeline_ms, 1000 * (answered - started) - pipeline_ms, 1000 * (time.perf_counter() - answered))
            )
        requests.put(None)
    print(f"{FRAMES} frames, in ms; a blur is {1000 * blur_s():.2f}")
    summaries = np.median(rows, axis=0), np.mean(rows, axis=0), np.percentile(rows, 99, axis=0)
    for name, (pipeline, overhead, bare) in zip(("median", "mean", "99th percentile"), summaries, strict=True):
        print(
            f"{name}: pipeline {pipeline:.2f}; round trip less that {overhead:.2f}, "
            f"which is {overhead / bare:.2f} times bare gRPC's {bare:.2f}, between the same frames"
        )


if __name__ == "__main__":
    main()
