"""From a target to its model."""

from dataclasses import replace
from functools import partial

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.hinges import Linkage
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.models.distance_field import build_distance_field
from berthsight.models.model import TargetModel
from berthsight.models.target import Target
from berthsight.numerics.ahead import compiling_ahead
from berthsight.rendering.warm_up import warm_up_rendering
from berthsight.training.calibration import UNCALIBRATED, calibrate
from berthsight.training.part_views import take_part_views
from berthsight.training.sequences import SEQUENCES, fit_monitor, run_sequence
from berthsight.training.steps import Progress, on_every_core, unwatched
from berthsight.training.symmetry import find_likeness
from berthsight.training.trees import Shapes, gather_signatures, gather_trees, grow_tree, outline_from, signature_px
from berthsight.training.trial_frames import TrialFrames
from berthsight.training.trials import TRIALS, run_trial
from berthsight.training.views import gather_views, take_view
from berthsight.vision.warm_up import LATER_STAGES

# Two more bisections than the sphere's put 15 views between its nodes for each node: some 500 for each tree.
_TRAINING_BISECTIONS = 5
_UNSEEN_DIRECTIONS = 1500


def train(target: Target, *, seed: int = 0, progress: Progress = unwatched) -> TargetModel:
    """Train on every core. The same target and seed give the same model, on any number of cores."""
    if seed < 0:
        raise InputError(f"the seed cannot be negative, as {seed} is")
    with compiling_ahead([warm_up_rendering], target.mesh), on_every_core(progress) as steps:
        run = steps.run
        mesh, sphere, rng = target.mesh, geodesic_sphere(), np.random.default_rng(seed)
        linkage = Linkage(mesh, target.hinges)
        edges = mesh_edges(mesh, linkage.vertex_parts)
        views = gather_views(run("Edge views", partial(take_view, mesh, edges), sphere.nodes))
        likeness = steps.pool.submit(find_likeness, mesh, views, np.random.default_rng(seed))

        known, unseen = geodesic_sphere(_TRAINING_BISECTIONS).nodes, rng.normal(size=(_UNSEEN_DIRECTIONS, 3))
        unseen /= np.linalg.norm(unseen, axis=1, keepdims=True)
        outlines = run("Signatures", partial(outline_from, mesh, signature_px(mesh)), np.vstack((known, unseen)))
        signatures = gather_signatures(mesh, outlines[: len(sphere.nodes)])
        shapes = Shapes.of(known, outlines[: len(known)]), Shapes.of(unseen, outlines[len(known) :])
        del outlines
        trees = run("Trees", partial(grow_tree, sphere, signatures, *shapes, seed), range(len(sphere.nodes)))

        model = TargetModel(
            name=target.name,
            mesh=mesh,
            ports=target.ports,
            ignored_symmetries=target.ignored_symmetries,
            symmetries=likeness.result().symmetries,
            twins=likeness.result().twins,
            lookalikes=likeness.result().lookalikes,
            ambiguity=likeness.result().ambiguity,
            telltales=likeness.result().discriminative,
            edges=edges,
            views=views,
            signatures=signatures,
            trees=gather_trees(trees),
            distance_field=build_distance_field(mesh, target.hinges),
            calibration=UNCALIBRATED,
            seed=seed,
            hinges=target.hinges,
            part_views=take_part_views(linkage, steps, seed) if target.hinges else None,
            tolerances_m=target.tolerances_m,
        )
        frames = TrialFrames(model, rng)
        with compiling_ahead(LATER_STAGES, model):
            trials = run("Calibration", partial(run_trial, model, frames, seed), range(len(TRIALS)))
        model = replace(model, calibration=calibrate(trials))
        sequences = run("Sequences", partial(run_sequence, model, frames, seed), range(SEQUENCES))
        monitor = fit_monitor([example for each in sequences for example in each])
        # The trials are of the edges alone, so the markers join last.
        return replace(model, monitor=monitor, markers=target.markers)
