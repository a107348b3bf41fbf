"""The telescope with its long array freed, at the cost of that array's views and the bus's, and not of a training."""

from dataclasses import replace
from importlib import resources
from unittest.mock import patch

import numpy as np
from scenes import CAMERA, LIT

from berthsight.cad.target_file import load_target
from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.hinges import Linkage
from berthsight.models.distance_field import build_distance_field
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.training import part_views
from berthsight.training.steps import on_every_core, unwatched


def freed_telescope(rigid, folder):
    text = resources.files("berthsight.training").joinpath("telescope.toml").read_text()
    (folder / "freed.toml").write_text(
        text.replace("angle_deg = 25", 'angle_deg = 25, name = "long", range_deg = [-180, 180]')
    )
    target = load_target(folder / "freed.toml")
    mesh, linkage = target.mesh, Linkage(target.mesh, target.hinges)
    with on_every_core(unwatched) as steps, patch.object(part_views, "stance_angles", lambda _: []):
        views = part_views.take_part_views(linkage, steps, 0)
    edges, field = mesh_edges(mesh, linkage.vertex_parts), build_distance_field(mesh, target.hinges)
    return replace(
        rigid, mesh=mesh, edges=edges, distance_field=field, hinges=target.hinges, part_views=views, checksum=""
    )


def hinged_frame(model, pose, *degrees, scene=LIT, seed=0):
    camera = SyntheticCamera(model.mesh, CAMERA, hinges=model.hinges)
    return camera.render(model.linkage.posed(pose, np.radians(degrees)), scene, seed)
