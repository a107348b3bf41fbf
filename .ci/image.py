"""Run a Dockerfile's own commands under a folder, where there is no container engine.

    image.py DOCKERFILE ROOT build            the build stage's RUN lines, in a copy of the build context
    image.py DOCKERFILE ROOT start ARGUMENTS  the ENTRYPOINT
    image.py DOCKERFILE ROOT health           the HEALTHCHECK

The image's paths are moved under ROOT, and its addresses to loopback. As with `docker run --env`, the caller's
BERTHSIGHT_ variables override the image's.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent


def stages(dockerfile: Path, root: Path) -> list[list[tuple[str, str]]]:
    """Each stage's instructions, as a keyword and the rest."""
    text = dockerfile.read_text().replace("0.0.0.0", "127.0.0.1")
    text = re.sub(r"(?<=[ =])/(?=opt/|cache\b|models\b)", lambda _: f"{root}/", text)
    return [re.findall(r"^([A-Z]+) (.*)", stage, re.MULTILINE) for stage in text.split("\nFROM ")[1:]]


def set_variable(assignment: str) -> None:
    name, _, value = assignment.partition("=")
    if not (name.startswith("BERTHSIGHT_") and name in os.environ):
        os.environ[name] = os.path.expandvars(value)


def build(stage: list[tuple[str, str]], context: Path) -> None:
    for name in re.findall(r"^!(.*)", (REPOSITORY / ".dockerignore").read_text(), re.MULTILINE):
        (context / name).parent.mkdir(parents=True, exist_ok=True)
        if (REPOSITORY / name).is_dir():
            shutil.copytree(REPOSITORY / name, context / name, ignore=shutil.ignore_patterns("__pycache__"))
        elif (REPOSITORY / name).exists():
            shutil.copy(REPOSITORY / name, context / name)
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for keyword, rest in stage:
        if keyword == "ENV":
            set_variable(rest)
        elif keyword == "RUN":
            subprocess.run(rest, shell=True, cwd=context, check=True)


def execute(stage: list[tuple[str, str]], instruction: str, arguments: list[str]) -> None:
    for keyword, rest in stage:
        if keyword == "ENV":
            set_variable(rest)
    command = json.loads("[" + dict(stage)[instruction].partition("[")[2])
    os.execvp(command[0], command + arguments)


if __name__ == "__main__":
    dockerfile, root, action, *arguments = sys.argv[1:]
    build_stage, final_stage = stages(Path(dockerfile), Path(root).resolve())
    if action == "build":
        build(build_stage, Path(root, "source"))
    else:
        execute(final_stage, {"start": "ENTRYPOINT", "health": "HEALTHCHECK"}[action], arguments)
