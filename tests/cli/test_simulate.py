"""Flights through pixels and gRPC."""

import json
import re

import cv2
import pytest
from labelled_sets import run

from berthsight.simulation import built_in
from berthsight.simulation.scenario import built_in_text


@pytest.fixture(autouse=True)
def trained_once(monkeypatch, telescope_model):
    monkeypatch.setattr(built_in, "built_in_model", {"telescope": telescope_model}.__getitem__)


def test_the_demo_docks_and_leaves_a_report_a_video_and_the_model(capsys, tmp_path):
    status, out, _ = run(capsys, "demo", "-o", tmp_path / "demo")
    assert status == 0 and "run 0: captured" in out and "errors against the truth" in out
    assert float(re.search(r"([\d.]+) mm aside", out)[1]) < 25
    video = cv2.VideoCapture(str(tmp_path / "demo" / "docking.mp4"))
    assert video.get(cv2.CAP_PROP_FRAME_COUNT) == int(re.search(r"of (\d+) frames", out)[1])
    page = (tmp_path / "demo" / "report.html").read_text()
    assert page.count("data:image/png") == 6 and page.count("data:image/jpeg") == 9
    assert (tmp_path / "demo" / "telescope.model").stat().st_size > 0


def test_a_server_killed_on_final_approach_leaves_the_chaser_retreating(capsys, tmp_path, telescope_model_path):
    text = built_in_text("vbar").replace("range_lengths = 3.5", "range_lengths = 1.7")
    text = text.replace("[target]", f"[target]\nmodel = '{telescope_model_path}'")
    (path := tmp_path / "killed.toml").write_text(
        f"{text}[[fault]]\nkind = 'server-killed'\nphase = 'final_approach'\n"
    )
    status, out, _ = run(capsys, "simulate", path, "--json", "--report", tmp_path / "report.html")
    line = json.loads(out)
    assert (status, line["outcome"], line["contact"], line["renderer"]) == (0, "aborted", None, "raster")
    assert line["frames"] > line["valid_frames"] > 40 and line["delta_v_m_s"] > 0.3 and line["start_range_m"] > 8
    assert "server-killed from" in (tmp_path / "report.html").read_text()


def test_the_report_names_the_model_that_was_flown_to(capsys, tmp_path, telescope_model_path):
    (path := tmp_path / "short.toml").write_text("time_limit_s = 1\n[target]\nmodel = 'other.model'")
    run(capsys, "simulate", path, "--model", telescope_model_path, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert telescope_model_path.name in page and "other.model" not in page and "target.built_in" not in page
    assert "<td>dispersion.sun_deg</td><td>15</td>" in page


def test_runs_are_dispersed_and_each_repeats_from_its_seed_and_number(capsys, tmp_path):
    (path := tmp_path / "short.toml").write_text("time_limit_s = 2")
    command = "simulate", path, "--json", "--seed", 5, "--jobs", 1
    both, second = run(capsys, *command, "--runs", 2)[1], run(capsys, *command, "--first-run", 1)[1]
    lines = [json.loads(line) for line in both.splitlines()]
    assert json.loads(second) == lines[1] and lines[0]["start_range_m"] != lines[1]["start_range_m"]
    assert [(line["run"], line["outcome"], line["frames"]) for line in lines] == [(0, "timeout", 4), (1, "timeout", 4)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["hbar"], "no scenario is called 'hbar'"),
        (["missing.toml"], "missing.toml does not exist"),
        (["vbar", "--settings", "missing.toml"], "missing.toml does not exist"),
        (["vbar", "--model", "missing.model"], "missing.model"),
        (["vbar", "--report", "no/such/folder.html"], "does not exist"),
    ],
)
def test_bad_input_exits_2_and_names_its_cause(capsys, arguments, words):
    status, out, err = run(capsys, "simulate", *arguments)
    assert (status, out) == (2, "") and words in err
