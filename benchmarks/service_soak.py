"""The server's memory and threads over 100,000 frames, and over 1,000 streams that are opened and abandoned."""

import psutil
from serving import SETTINGS, Footage, megabytes, parser, serving

from berthsight import Mode

REPORTS = 5


def report(count: int, total: int, what: str, server: psutil.Process) -> None:
    if count % max(1, total // REPORTS) == 0:
        print(f"{count:7d} {what}: {megabytes(server):6.1f} MB, {server.num_threads()} threads", flush=True)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--frames", type=int, default=100_000)
    options.add_argument("--streams", type=int, default=1000)
    arguments, footage = options.parse_args(), Footage("tumble")
    with serving(arguments.model, arguments.workers) as (client, server):
        with client.stream("", footage.camera, SETTINGS) as stream:
            for index in range(arguments.frames):
                stream.step(footage.frame(index))
                report(index + 1, arguments.frames, "frames", server)
        for index in range(arguments.streams):
            stream = client.stream("", footage.camera, SETTINGS, Mode.LATEST_FRAME)
            stream.step(footage.frame(index))  # It starts a search, which is abandoned too.
            stream.disconnect()
            report(index + 1, arguments.streams, "streams abandoned", server)


if __name__ == "__main__":
    main()
