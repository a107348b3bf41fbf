"""Serving several models, and following their files."""

import shutil
from dataclasses import replace

import pytest
from served import CAMERA, eventually

from berthsight import Client, Refusal, Unreachable
from berthsight.errors import InputError
from berthsight.models.model_file import save_model
from berthsight.service.library import Library
from berthsight.service.server.server import Server


def test_a_folder_is_followed_while_a_running_stream_keeps_its_model(
    telescope_model, telescope_model_path, frames, tmp_path, caplog
):
    with Server([tmp_path]) as server:
        client = Client(server.address)
        with pytest.raises(Unreachable, match="no model"):
            client.wait_until_serving(0)
        shutil.copy(telescope_model_path, tmp_path / "probe.model")
        client.wait_until_serving()
        with client.stream("probe", CAMERA) as stream:
            (tmp_path / "broken.model").write_bytes(telescope_model_path.read_bytes()[:5000])
            save_model(replace(telescope_model, ports=()), tmp_path / "probe.model")
            eventually(lambda: not client.targets()[0].ports)
            assert [target.name for target in client.targets()] == ["probe"]
            assert any("model_left_out" in line and "broken.model" in line for line in caplog.messages)

            (tmp_path / "probe.model").unlink()
            eventually(lambda: not client.targets())
            stream.disconnect()
            assert stream.step(frames[0]).measurement.valid
            assert stream.target.ports


def test_a_model_overwritten_with_a_damaged_file_stays_on_offer(telescope_model_path, tmp_path):
    file = shutil.copy(telescope_model_path, tmp_path / "probe.model")
    library = Library([file])
    served = library.find("")
    file.write_bytes(b"half a model")
    library.refresh(lambda _: None)
    assert library.find("probe") is served


def test_a_target_is_found_by_name_or_checksum_and_never_by_path(telescope_model, telescope_model_path):
    library = Library([replace(telescope_model, name="other", checksum=""), telescope_model_path])
    served = library.find(telescope_model_path.stem)
    assert library.find(served.info.checksum) is served
    with pytest.raises(InputError, match="name the target"):
        library.find("")
    with pytest.raises(Refusal, match="no target"):
        library.find(str(telescope_model_path))


def test_files_named_outright_must_load_and_differ_in_name(telescope_model_path, tmp_path):
    with pytest.raises(InputError, match=r"absent\.model"):
        Library([tmp_path / "absent.model"])
    with pytest.raises(InputError, match="would both be served"):
        Library([telescope_model_path, shutil.copy(telescope_model_path, tmp_path / telescope_model_path.name)])
