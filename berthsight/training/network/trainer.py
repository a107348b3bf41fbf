"""Giving a model a network."""

from dataclasses import replace
from functools import partial

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel, without_network
from berthsight.models.network import Network
from berthsight.training.network.calibration import calibrated
from berthsight.training.network.crops import CropMaker
from berthsight.training.network.options import NetworkOptions
from berthsight.training.network.partition import region_centres
from berthsight.training.steps import Progress, on_every_core, unwatched
from berthsight.vision.measurement import PRIOR_RAD
from berthsight.vision.network.belief import believe
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.solving import best_poses
from berthsight.vision.verification.symmetry import nearest_equivalent, nearest_exact_symmetric

# Unseen crops on which the accuracy is measured: one for so many that were learnt from, within these limits.
_LEARNT_A_TEST, _TESTS = 200, (20, 1000)


def add_network(model: TargetModel, options: NetworkOptions, seed: int, progress: Progress = unwatched) -> TargetModel:
    """The model with a new network, and its probability calibrated again. One that it had is replaced."""
    from berthsight.training.network.learning import learn

    if seed < 0:
        raise InputError(f"the seed cannot be negative, as {seed} is")
    model = without_network(model)
    centres_m = region_centres(model)
    kernels, biases = learn(
        model, CropMaker(model, centres_m, seed, options.backgrounds), centres_m, options, seed, progress
    )
    network = Network(kernels, biases, centres_m, options.crops, 0.0, model.calibration)
    model = replace(model, network=network, checksum="")
    with on_every_core(progress) as steps:
        # Another seed, so that the paints and backgrounds are unseen too.
        unseen, count = CropMaker(model, centres_m, seed + 1), np.clip(options.crops // _LEARNT_A_TEST, *_TESTS)
        found = steps.run("Unseen crops", partial(_finds_pose, model, unseen, seed), range(count))
        model = replace(model, network=replace(network, accuracy=float(np.mean(found))))
        return calibrated(model, options.crops, seed, steps)


def _finds_pose(model: TargetModel, maker: CropMaker, seed: int, index: int) -> bool:
    """Whether the network alone, given a crop about the target, comes as near as a prior must."""
    rng = np.random.default_rng((seed, index, 0, 1))
    drawing = maker.drawing(rng, loose_share=0)
    belief = believe(model, maker.crop(drawing, rng, absent_share=0).pixels, Aim(np.eye(3)[2], drawing.half_slope), 1)
    for pose in best_poses(model, belief).poses()[:1]:
        truth = nearest_equivalent(model.ignored_symmetries, nearest_exact_symmetric(model, drawing.pose, pose), pose)
        return angle_between(pose.rotation, truth.rotation) < PRIOR_RAD
    return False
