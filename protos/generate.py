"""Write the Python stubs for the protos; with --check, only report whether those in the tree are up to date."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Stubs refuse a runtime older than their generator, so this matches the oldest grpcio and protobuf that are supported.
GENERATOR = "1.66.2"
PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "berthsight" / "service" / "v1"


def generator_folder() -> Path:
    """The generator asks for an old protobuf that it does not use, so it is kept apart from the other packages."""
    folder = PROTOS.parent / "build" / f"grpcio-tools-{GENERATOR}"
    if not (folder / "grpc_tools").is_dir():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(folder)]
        subprocess.run([*install, f"grpcio-tools=={GENERATOR}"], check=True)
    return folder


def generate() -> dict[str, str]:
    """Each stub's text by its file name."""
    environment = {**os.environ, "PYTHONPATH": str(generator_folder())}
    sources = sorted(str(path.relative_to(PROTOS)) for path in PROTOS.glob("berthsight/v1/*.proto"))
    with tempfile.TemporaryDirectory() as out:
        for arguments in (
            [f"--python_out={out}", f"--pyi_out={out}", *sources],
            [f"--grpc_python_out={out}", "berthsight/v1/service.proto"],
        ):
            protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *arguments]
            subprocess.run(protoc, cwd=PROTOS, env=environment, check=True)
        return {path.name: relocated(path) for path in Path(out, "berthsight", "v1").iterdir()}


def relocated(path: Path) -> str:
    """protoc names modules after the protos' package, but they live inside `berthsight.service`."""
    text = path.read_text(encoding="utf-8").replace("from berthsight.v1 import", "from berthsight.service.v1 import")
    return text.replace(f"'berthsight.v1.{path.stem}'", f"'berthsight.service.v1.{path.stem}'")


def main() -> None:
    stubs = generate()
    present = {path.name: path.read_text(encoding="utf-8") for path in STUBS.glob("*_pb2*.py*")}
    stale = sorted(name for name in stubs | present if stubs.get(name) != present.get(name))
    if "--check" in sys.argv:
        if stale:
            sys.exit(f"out of date: {', '.join(stale)}; run `make stubs`")
        print(f"{len(stubs)} stubs match the protos")
        return
    for name in stale:
        if name in stubs:
            (STUBS / name).write_text(stubs[name], encoding="utf-8")
        else:
            (STUBS / name).unlink()


if __name__ == "__main__":
    main()
