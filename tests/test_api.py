import ast
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from labelled_sets import CAMERA, SCENE, poses_of

import berthsight
from berthsight.rendering.synthetic_camera import SyntheticCamera


def test_importing_the_package_loads_nothing_heavy():
    check = "import berthsight, sys; assert not {'numpy', 'cv2', 'numba', 'grpc'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", check], check=True)


def documented():
    """Each name in the tables of the API page's Python section, with the members or the values that it lists."""
    section = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8").partition("## Commands")[0]
    rows = re.findall(r"(?m)^\| `(\w+)[^|]*\|([^|]*)\|", section)
    return {name: re.findall(r"`(\w+)", listed) if name[0].isupper() else [] for name, listed in rows}


def test_the_manual_the_package_and_type_checkers_know_the_same_names():
    imports = (node for node in ast.walk(ast.parse(inspect.getsource(berthsight))) if isinstance(node, ast.ImportFrom))
    typed = {alias.name: node.module for node in imports if node.module != "typing" for alias in node.names}
    assert typed == {name: getattr(berthsight, name).__module__ for name in dir(berthsight)}
    assert documented().keys() == typed.keys()
    with pytest.raises(AttributeError):
        berthsight.estimat  # noqa: B018


@pytest.mark.parametrize("name", berthsight.__all__)
def test_documented_members_exist_and_name_only_public_types(name):
    public, members = getattr(berthsight, name), documented()[name]
    if isinstance(public, enum.EnumType):
        assert members == [each.value for each in public]
        return
    annotations = [inspect.signature(public)] if inspect.isfunction(public) else []
    fields = getattr(public, "__dataclass_fields__", {})
    for member in members:
        if member in fields:
            annotations.append(fields[member].type)
        elif hasattr(public, member):
            found = getattr(public, member)
            annotations.append(getattr(getattr(found, "fget", found), "__annotations__", ""))
        else:
            assert f"self.{member} " in inspect.getsource(public)
    for word in set(re.findall(r"\b[A-Z]\w+", str(annotations))) - set(berthsight.__all__):
        named = vars(sys.modules[public.__module__]).get(word)
        assert not (inspect.isclass(named) and named.__module__.startswith("berthsight")), word


def test_a_saved_model_estimates_and_tracks_on_arrays_of_any_depth(telescope_model, tmp_path):
    berthsight.save(telescope_model, str(tmp_path / "copy"))
    model, truth = berthsight.load(str(tmp_path / "copy")), poses_of(telescope_model, 1)[0]
    frames = [SyntheticCamera(model.mesh, CAMERA).render(truth, SCENE, seed) for seed in range(3)]
    found = berthsight.estimate(model, CAMERA, np.dstack([frames[0] / 255] * 3))
    assert found.valid and np.linalg.norm(found.pose.translation - truth.translation) < 0.02 * truth.range_m
    answers = list(berthsight.track(model, CAMERA, (frame.astype(np.uint16) << 4 for frame in frames), fps=2))
    assert [answer.time_s for answer in answers] == [0, 0.5, 1] and answers[-1].measurement.valid


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CAMERA, np.zeros((4, 4))), "4x4, but the calibration"),
        ((CAMERA, "a.png"), "read_image"),
        ((np.zeros((480, 640)), CAMERA), "second argument must be a Camera"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(telescope_model, arguments, cause):
    with pytest.raises(berthsight.InputError, match=cause):
        berthsight.estimate(telescope_model, *arguments)


def test_a_path_in_place_of_a_model_or_of_frames_is_refused_with_the_cure(telescope_model):
    with pytest.raises(berthsight.InputError, match=r"berthsight\.load,"):
        berthsight.track("probe.model", CAMERA, [], fps=5)
    with pytest.raises(berthsight.InputError, match="each file of frames/"):
        berthsight.track(telescope_model, CAMERA, "frames/", fps=5)
