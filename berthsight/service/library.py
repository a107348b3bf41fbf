"""The models on offer, kept in step with their files."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import grpc

from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model, save_model
from berthsight.service.logs import log
from berthsight.service.wire.limits import Refusal
from berthsight.service.wire.messages import TargetInfo

_Stamp = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class ServedModel:
    info: TargetInfo
    model: TargetModel
    path: Path | None = None
    stamp: _Stamp | None = None

    @staticmethod
    def load(path: Path) -> "ServedModel":
        stamp = _stamp(path)
        return ServedModel.of(load_model(path), path, stamp)

    @staticmethod
    def of(model: TargetModel, path: Path | None = None, stamp: _Stamp | None = None) -> "ServedModel":
        low, high = model.mesh.bounds
        info = TargetInfo(path.stem if path else model.name, model.checksum, high - low, model.ports)
        return ServedModel(info, model, path, stamp)

    def file_content(self, scratch: Path) -> bytes:
        """The model's file if that has not changed; else it is saved anew, which is slower, in the folder `scratch`."""
        with suppress(OSError):
            if self.path and (content := self.path.read_bytes()) and _stamp(self.path) == self.stamp:
                return content
        with tempfile.TemporaryDirectory(prefix=".", dir=scratch) as folder:
            save_model(self.model, path := Path(folder, "model"))
            return path.read_bytes()


class Library:
    """Models, model files and folders of them. A file's target is named after the file.

    A file that is named outright must load at the start. After that a damaged file is logged and passed over, and the
    last good model from it stays on offer. One thread calls `refresh`; any may call the rest.
    """

    def __init__(self, sources: Sequence[TargetModel | Path]) -> None:
        self._places = [source for source in sources if isinstance(source, Path)]
        self._stamps: dict[Path, _Stamp | None] = {}
        self._models: dict[str, ServedModel] = {}
        for source in sources:
            if isinstance(source, Path):
                if source.is_dir():
                    continue
                served = ServedModel.load(source)
                self._stamps[source] = served.stamp
            else:
                served = ServedModel.of(source)
            self._require_free_name(served)
            self._models[served.info.name] = served

    @property
    def models(self) -> list[ServedModel]:
        return sorted(self._models.values(), key=lambda served: served.info.name)

    def find(self, target: str) -> ServedModel:
        """By name or checksum; an empty `target` stands for the only one."""
        models = self.models
        for served in models:
            if target in (served.info.name, served.info.checksum) if target else len(models) == 1:
                return served
        names = ", ".join(served.info.name for served in models) or "none"
        if not target and models:
            raise InputError(f"name the target; this server has {names}")
        raise Refusal(grpc.StatusCode.NOT_FOUND, f"there is no target {target[:80]!r}; this server has {names}")

    def refresh(self, prepare: Callable[[TargetModel], None]) -> None:
        """Offer each new or changed file once `prepare` has had it, and withdraw those that are gone."""
        stamps = {path: stamp for path in self._files() if (stamp := _stamp(path))}
        kept = {name: served for name, served in self._models.items() if served.path is None or served.path in stamps}
        if withdrawn := self._models.keys() - kept.keys():
            # A file that was left out for sharing a name with one of these gets another chance.
            self._stamps = {path: stamp for path, stamp in self._stamps.items() if path.stem not in withdrawn}
            log("models_withdrawn", targets=sorted(withdrawn))
        self._models = kept
        for path, stamp in stamps.items():
            if stamp != self._stamps.get(path):
                self._offer(path, prepare)
        self._stamps = dict(stamps)

    def _offer(self, path: Path, prepare: Callable[[TargetModel], None]) -> None:
        try:
            served = ServedModel.load(path)
            self._require_free_name(served)
            prepare(served.model)
        except Exception as error:  # Whatever a file holds, the other targets must stay up.
            log("model_left_out", logging.ERROR, traceback=not isinstance(error, InputError), file=path, error=error)
            return
        self._models = {**self._models, served.info.name: served}
        log("model_loaded", target=served.info.name, checksum=served.info.checksum, file=path)

    def _require_free_name(self, served: ServedModel) -> None:
        other = self._models.get(served.info.name)
        if other and (served.path is None or other.path != served.path):
            raise InputError(
                f"{served.path or 'a model'} and {other.path or 'another'} would both be served as "
                f"{served.info.name!r}; rename one"
            )

    def _files(self) -> list[Path]:
        files = []
        for place in self._places:
            try:
                files += sorted(path for path in place.iterdir() if not path.name.startswith("."))
            except OSError:
                files.append(place)
        return files


def _stamp(path: Path) -> _Stamp | None:
    """What changes when a file is rewritten or replaced; None if it is no regular file."""
    try:
        status = path.stat()
        return (status.st_ino, status.st_size, status.st_ctime_ns) if path.is_file() else None
    except OSError:
        return None
