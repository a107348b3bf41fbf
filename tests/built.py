"""The telescope as it was built, centimetres from its mesh and covered in markings, and an approach to its port."""

from dataclasses import replace
from functools import cache

import numpy as np
from scenes import CAMERA, LIT

from berthsight import ChaserMotion, Frame, Hints, Pipeline, Pose
from berthsight.geometry.sphere import view_rotation
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.training.distractors import as_built, repainted

TOLERANCE_M = 0.01
COASTING = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))


@cache
def stated(model, metres=TOLERANCE_M):
    return replace(model, tolerances_m=np.full(len(model.mesh.faces), metres, np.float32))


def without_fittings(mesh):
    """Less all that stands on the bulkhead round the port."""
    return mesh.with_faces(mesh.vertices[mesh.faces, 0].min(axis=1) > -2.191)


@cache
def built(model, metres=TOLERANCE_M, seed=0, bare=False):
    """A camera that sees the craft. A bare one has no fittings."""
    mesh, rng = without_fittings(model.mesh) if bare else model.mesh, np.random.default_rng(seed)
    marked = repainted(as_built(mesh, np.full(len(mesh.faces), metres), rng), rng)
    marked = replace(marked, colours=mesh.colours, corner_uv=4 * marked.corner_uv)
    return SyntheticCamera(marked, CAMERA, hinges=model.hinges)


def off_port(model, metres):
    port = model.ports[0]
    rotation = view_rotation(port.axis)
    return Pose(rotation, np.array([0, 0, metres]) - rotation @ port.position_m)


def closing(model, second):
    """The true pose at 10 cm/s, from 4 m."""
    return off_port(model, 4 - 0.1 * second)


@cache
def approach_frame(lens, model, second):
    image = lens.render(truth := closing(model, second), LIT, second)
    image.setflags(write=False)
    return Frame(image, second, Hints(None if second else truth), COASTING)


def approached(model, lens, seconds):
    """A pipeline that has flown for so long, and each measurement with its true pose."""
    pipeline = Pipeline(model, CAMERA)
    return pipeline, flown(pipeline, model, [approach_frame(lens, model, second) for second in range(seconds)])


def flown(pipeline, model, frames):
    """Only the approach's first frame is searched."""
    return [(pipeline.process(each, each.time_s == 0).measurement, closing(model, each.time_s)) for each in frames]
