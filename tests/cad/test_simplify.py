from dataclasses import replace

import numpy as np
import pytest
import trimesh

from berthsight.cad import primitives
from berthsight.cad.mesh_edits import TEXTURE_BUDGET_BYTES, joined, tidied
from berthsight.cad.simplify import simplified
from berthsight.geometry.mesh import Mesh


def fine(mesh, times, colour):
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces)
    for _ in range(times):
        solid = solid.subdivide()
    return Mesh.untextured(solid.vertices, solid.faces, colour)


def area(mesh, chosen):
    return trimesh.triangles.area(mesh.vertices[mesh.faces[chosen]]).sum()


def test_a_boom_thinner_than_the_tolerance_survives_beside_a_ball_that_stays_round():
    boom = fine(tidied(primitives.cylinder(0.002, 6, sides=6)), 3, 0.9)
    mesh = tidied(joined([fine(tidied(primitives.sphere(1, sides=160)), 0, 0.2), boom]))
    few = simplified(mesh, 100)
    on_boom = few.colours[:, 0] > 0.5
    assert len(few.faces) < len(mesh.faces) / 10
    assert area(few, on_boom) > 0.7 * 6 * 6 * 0.002
    assert np.ptp(few.vertices[:, 2]) == pytest.approx(6)
    assert np.linalg.norm(few.vertices[few.faces[~on_boom]].mean(axis=1), axis=1).min() > 1 - 0.006 * mesh.radius


def test_an_open_panel_keeps_its_rim_and_its_texture_in_place():
    square = Mesh.untextured([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]])
    panel = fine(square, 5, 1.0)
    panel = replace(
        panel,
        face_texture=np.zeros_like(panel.face_texture),
        corner_uv=panel.vertices[panel.faces, :2].astype(np.float32) / 2,
        textures=(np.zeros((2, 2, 3), np.uint8),),
    )
    few = simplified(panel, 10)
    assert len(few.faces) <= 10
    assert area(few, slice(None)) == pytest.approx(2)
    np.testing.assert_allclose(few.corner_uv, few.vertices[few.faces, :2] / 2, atol=1e-4)


def test_textures_shrink_to_the_budget():
    mesh = replace(primitives.box((1, 1, 1)), textures=tuple(np.full((512, 512, 3), n, np.uint8) for n in range(20)))
    textures = tidied(mesh).textures
    assert TEXTURE_BUDGET_BYTES / 3 < sum(texture.nbytes for texture in textures) <= TEXTURE_BUDGET_BYTES
    assert [texture[0, 0, 0] for texture in textures] == list(range(20))
