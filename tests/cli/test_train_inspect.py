import io
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from labelled_sets import run
from lxml import html

import berthsight
from berthsight.geometry.camera import Camera
from berthsight.models.model_file import load_model
from berthsight.models.target import Symmetry
from berthsight.training import trainer
from berthsight.training.job import read_source
from berthsight.training.model_report import write_model_report
from berthsight.training.model_summary import description
from berthsight.vision.measurement import SMALLEST_TARGET_PX

MESH = Path(__file__).parents[1] / "fixtures" / "target_v1.obj"


def test_train_prints_the_size_first_and_the_accuracy_last(tmp_path, capsys, monkeypatch, telescope_model):
    asked = []

    def train(target, *, seed, progress):
        asked.append((target.mesh.bounds[1, 2], seed))
        progress("Growing trees", 1, 2)
        progress("Growing trees", 2, 2)
        return telescope_model

    monkeypatch.setattr(trainer, "train", train)
    code, out, err = run(capsys, "train", MESH, "-o", tmp_path / "any name", "--units", "cm", "--seed", 7)
    assert (code, asked, err) == (0, [(9, 7)], "Growing trees...\n")
    assert out.startswith("target_v1: 4 x 1 x 9 m, 3 faces\n")
    assert f"{telescope_model.trees.accuracy.mean():.1%}" in out.splitlines()[-1]
    assert load_model(tmp_path / "any name").name == "telescope"


def test_a_tolerance_reaches_the_model_file_and_is_shown(tmp_path, capsys, monkeypatch, telescope_model):
    monkeypatch.setattr(
        trainer, "train", lambda target, **_: replace(telescope_model, tolerances_m=target.tolerances_m)
    )
    source, model = Path(trainer.__file__).with_name("telescope.toml"), tmp_path / "a.model"
    faces = len(telescope_model.mesh.faces)
    assert "Tolerance: 0.03 m\n" in run(capsys, "train", source, "-o", model, "--tolerance", 0.03)[1]
    assert "Tolerance: 0.03 m\n" in run(capsys, "inspect", model)[1]
    assert json.loads(run(capsys, "inspect", model, "--json")[1])["tolerances"] == [
        {"tolerance_m": 0.03, "faces": faces}
    ]
    assert berthsight.train(source, tolerance_m=0).tolerances_m.tolist() == [0] * faces
    with pytest.raises(berthsight.InputError, match="tolerance is settled"):
        read_source(model, None, None, network=True, tolerance_m=0.01)


def test_train_refuses_bad_input_and_leaves_the_old_file_whole(tmp_path, capsys):
    old, cut = tmp_path / "old.model", tmp_path / "cut.glb"
    old.write_text("old")
    cut.write_bytes(b"glTF\2\0\0\0\xff\xff\0\0")
    for arguments, cause in [
        ((cut, "-o", old), "cut.glb is cut short"),
        ((tmp_path / "gone.stl", "-o", old), "gone.stl does not exist"),
        ((MESH, "-o", old, "--scale", -1), "above zero"),
        ((MESH, "-o", old, "--units", "cm", "--tolerance", 20), "for 20 mm give 0.02"),
        ((MESH, "-o", tmp_path / "no" / "a.model"), "does not exist"),
        ((old, "-o", old), "is the file to train from"),
    ]:
        code, out, err = run(capsys, "train", *arguments)
        assert (code, out, old.read_text()) == (2, "", "old")
        assert cause in err


def test_inspect_says_what_a_model_holds(capsys, telescope_model_path):
    code, out, _ = run(capsys, "inspect", telescope_model_path)
    assert code == 0
    assert "Port aft: at [-2.4, 0, 0] m, axis [-1, 0, 0], up [0, 0, 1]" in out
    assert "Tolerance: not stated" in out
    assert "642 nodes" in out and "360-bin" in out


def test_a_name_is_printed_to_a_terminal_that_lacks_its_letters(tmp_path, capsys, monkeypatch):
    berthsight.save(replace(load_model(MESH.with_name("model_v1.model")), name="Zoë"), tmp_path / "a.model")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
        assert run(capsys, "inspect", tmp_path / "a.model")[0] == 0
    assert terminal.buffer.getvalue().startswith(rb"Zo\xeb: ")


def test_inspect_prints_a_nodes_rules_and_refuses_one_that_is_not_there(capsys, telescope_model_path):
    assert re.search(r"bin \d+ <= [\d.]+ m", run(capsys, "inspect", telescope_model_path, "--node", 641)[1])
    for node in (642, -1):
        code, _, err = run(capsys, "inspect", telescope_model_path, "--node", node)
        assert code == 2 and "nodes 0 to 641" in err


def test_the_useful_range_follows_the_camera(capsys, telescope_model, telescope_model_path):
    flags = "--json", "--fov-deg", 60, "--size", "1000x1000"
    facts, radius = json.loads(run(capsys, "inspect", telescope_model_path, *flags)[1]), telescope_model.mesh.radius
    assert facts["useful_range_m"] == pytest.approx([2 * radius, 5.679 * 500 * 3**0.5 / SMALLEST_TARGET_PX], rel=1e-3)
    assert facts["ports"][0]["name"] == "aft"


def test_inspect_refuses_a_mesh_and_will_not_write_over_the_model(tmp_path, capsys, telescope_model_path):
    assert run(capsys, "inspect", MESH)[0] == 2
    copy = tmp_path / "copy.model"
    copy.write_bytes(telescope_model_path.read_bytes())
    assert run(capsys, "inspect", copy, "--report", copy)[0] == 2
    assert copy.read_bytes() == telescope_model_path.read_bytes()


def test_symmetries_are_told_and_names_stay_text(tmp_path, telescope_model):
    name, axis, camera = "<script>$x^$\x1b[2J</script>", np.array([1.0, 0, 0]), Camera.centred(640, 480, 700)
    model = replace(
        telescope_model,
        name=name,
        symmetries=(Symmetry(axis, np.zeros(3), 4, 0.87, exact=False),),
        ignored_symmetries=(Symmetry(axis, np.zeros(3), 0),),
        ambiguity=np.linspace(0, 1, 642),
        tolerances_m=np.where(np.arange(len(telescope_model.mesh.faces)) < 5, 0.01, 0.02).astype(np.float32),
    )
    text = "\n".join(description(model, camera))
    assert "near (87% of the surface): every 90 degrees about [1, 0, 0]" in text
    assert "not to matter: any turn" in text and "\x1b" not in text
    write_model_report(tmp_path / "report.html", model, camera)
    page = html.parse(str(tmp_path / "report.html"))
    assert "<script>$x^$" in page.findtext(".//h1")
    assert "Tolerance: 0.01 m on 5 faces, 0.02 m on" in page.getroot().text_content()
    headings = ["Target", "Sample signatures", "Tree accuracy", "Symmetries", "Ambiguous views", "Useful range"]
    assert page.xpath("//h2/text()") == headings
    assert "every 90 degrees about [1, 0, 0] through [0, 0, 0] m" in page.xpath("//td/text()")
    assert any(caption.startswith("Node 641,") for caption in page.xpath("//figcaption/text()"))
    assert all(source.startswith("data:image/") for source in page.xpath("//img/@src"))


def test_render_takes_a_model(tmp_path, capsys, telescope_model_path):
    flags = "-o", tmp_path, "--count", 1, "--kind", "approach"
    assert run(capsys, "render", telescope_model_path, *flags, "--units", "mm")[0] == 2
    assert run(capsys, "render", telescope_model_path, *flags)[0] == 0
    assert json.loads((tmp_path / "labels.json").read_text())[0]["port_body_m"] == [-2.4, 0, 0]
