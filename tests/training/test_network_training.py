"""Training the network: a narrow one, for seconds. benchmarks/network.py has the figures of a real one."""

import itertools
import logging
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from labelled_sets import run
from safetensors.torch import save_file
from scenes import errors

import berthsight
from berthsight import InputError
from berthsight.geometry.hinges import Linkage
from berthsight.models.confidence import CUES, NETWORK_CUES
from berthsight.models.network import BACKGROUND, Network
from berthsight.training.network import learner, learning, options, pretrained
from berthsight.training.network.calibration import calibrate
from berthsight.training.network.crops import CropMaker
from berthsight.training.network.module import RegionNetwork
from berthsight.training.network.options import NetworkOptions
from berthsight.training.network.partition import region_centres
from berthsight.training.steps import unwatched
from berthsight.training.trials import Trial
from berthsight.vision.network.belief import Belief, Cells, agreement
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.runtime import Runtime
from berthsight.vision.network.solving import best_poses
from berthsight.vision.network.stretch import network_input

NARROW = 0.125


@pytest.fixture(scope="module", autouse=True)
def one_core():
    """Other tests may be using the rest, and PyTorch's threads wait for each other by spinning."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "cpu_count", lambda: 1)
        torch.set_num_threads(1)
        yield


@pytest.fixture(scope="module")
def centres(telescope_model):
    return region_centres(telescope_model)


@pytest.fixture(scope="module")
def maker(telescope_model, centres):
    return CropMaker(telescope_model, centres, 0)


@pytest.fixture
def learn(telescope_model, maker, centres):
    def weights(crops, seed=0, progress=unwatched, **more):
        chosen = NetworkOptions(crops, width=NARROW, **more)
        return learning.learn(telescope_model, maker, centres, chosen, seed, progress)

    return weights


def runtime_of(weights):
    return Runtime(Network(*weights, np.zeros((255, 3)), 0, 0.0, None))


def same(one, other):
    return all(map(np.array_equal, itertools.chain(*one), itertools.chain(*other)))


def test_without_bfloat16_it_learns_where_the_target_is_and_which_part_is_which(learn, maker, monkeypatch):
    monkeypatch.setattr(learner, "native_precision", lambda: torch.float32)
    runtime, rng = runtime_of(learn(2400)), np.random.default_rng(99)
    crops = [maker.crop(maker.drawing(rng), rng) for _ in range(40)]
    found = np.array([runtime.probabilities(crop.pixels) for crop in crops])
    classes = np.array([crop.classes[2::4, 2::4] for crop in crops]).astype(int)
    on_target, believed = classes != BACKGROUND, 1 - found[..., BACKGROUND]
    # Against the labels of the wrong crop, all that is left is that targets tend to be in the middle.
    assert np.mean((believed - on_target) ** 2) < 0.8 * np.mean((believed - np.roll(on_target, 1, axis=0)) ** 2)
    right = np.take_along_axis(found, classes[..., None], axis=3)[..., 0] / believed
    assert np.log(255 * right[on_target]).mean() > 0.1


def test_an_interrupted_run_ends_as_a_whole_one_does_and_another_seed_does_not(learn, tmp_path, monkeypatch):
    monkeypatch.setattr(learning, "_ROUND_STEPS", 2)
    checkpoint, seen = tmp_path / "checkpoint", []

    def interrupt(_, done, __):
        if done == 72:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn(120, progress=interrupt, checkpoint=checkpoint)
    with pytest.raises(InputError, match="another target, seed, length or pictures"):
        learn(120, seed=1, checkpoint=checkpoint)
    resumed = learn(120, progress=lambda _, done, __: seen.append(done), checkpoint=checkpoint)
    assert (seen[0], seen[-1]) == (48, 120)
    assert same(resumed, learn(120)) and not same(resumed, learn(120, seed=1))
    checkpoint.write_bytes(checkpoint.read_bytes()[:5000])
    with pytest.raises(InputError, match="checkpoint is damaged"):
        learn(120, checkpoint=checkpoint)


def test_a_checkpoint_is_refused_once_the_targets_faces_or_hinges_have_changed(hinged_model, maker, centres, tmp_path):
    def learn(model):
        chosen = NetworkOptions(24, width=NARROW, checkpoint=tmp_path / "checkpoint")
        return learning.learn(model, maker, centres, chosen, 0, unwatched)

    mesh, (hinge, *others) = hinged_model.mesh, hinged_model.hinges
    moved = tuple(replace(leaf, point_m=leaf.point_m + 0.1) for leaf in hinge.leaves)
    berthsight.save(hinged_model, tmp_path / "same.model")
    assert same(learn(hinged_model), learn(berthsight.load(tmp_path / "same.model")))
    for change in (
        {"mesh": replace(mesh, faces=np.roll(mesh.faces, 1, axis=0))},
        {"hinges": ()},
        {"hinges": (replace(hinge, high_rad=hinge.high_rad - 0.1), *others)},
        {"hinges": (replace(hinge, leaves=moved), *others)},
    ):
        with pytest.raises(InputError, match="another target"):
            learn(replace(hinged_model, **change))


def test_the_served_network_answers_as_the_trained_one(maker):
    torch.manual_seed(0)
    module, rng = RegionNetwork(NARROW), np.random.default_rng(0)
    crops = np.array([maker.crop(maker.drawing(rng), rng).pixels for _ in range(4)])
    with torch.no_grad():
        for _ in range(30):
            module(torch.from_numpy(network_input(crops)))
        expected = module.eval()(torch.from_numpy(network_input(crops))).softmax(1).permute(0, 2, 3, 1).numpy()
    runtime = runtime_of(module.arrays())
    assert expected.max() > 3 * expected.min()
    assert np.allclose(runtime.probabilities(crops[0]), expected[0], rtol=0.02)
    assert np.allclose(runtime.probabilities(np.rot90(crops[1], -1), 1), np.rot90(expected[1], -1), rtol=0.02)


def test_a_hinged_targets_labels_give_the_pose_of_its_bus_whatever_the_angle(hinged_model):
    centres = region_centres(hinged_model)
    model = replace(hinged_model, network=Network((), (), centres, 0, 0.0, None), checksum="")
    maker, rng, degrees, angles = CropMaker(model, centres, 0), np.random.default_rng(0), [], []
    random_angles = Linkage.random_angles
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Linkage, "random_angles", lambda *given: angles.append(random_angles(*given)) or angles[-1])
        drawings = [maker.drawing(rng, loose_share=0) for _ in range(12)]
    leads = []
    for drawing, angle in zip(drawings, angles, strict=True):
        shares = np.eye(256, dtype=np.float32)[drawing.classes].reshape(16, 4, 16, 4, 256).mean(axis=(1, 3))
        cells = Cells(shares, np.ones((16, 16), np.float32), drawing.half_slope)
        belief = Belief(Aim(np.eye(3)[2], drawing.half_slope), cells)
        degrees.append(errors(best_poses(model, belief).poses()[0], drawing.pose)[0])
        true, turned = (agreement(model, belief, model.linkage.posed(drawing.pose, angle + by)) for by in (0, 1.2))
        leads.append(true[1] - turned[1])
    assert np.ptp(angles) > 3 and np.median(degrees) < 5 and np.sum(np.array(leads) > 0) >= 10


def test_the_users_pictures_lie_behind_the_target(telescope_model, centres, maker, tmp_path):
    rows, columns = np.indices((400, 400)) // 16
    cv2.imwrite(str(tmp_path / "wall.png"), ((rows + columns) % 2 * 255).astype(np.uint8))
    pictures = options.checked_options(True, None, tmp_path, None, None).backgrounds

    def chequered(chosen):
        rng = np.random.default_rng(0)
        drawing = chosen.drawing(rng)
        crops = [chosen.crop(drawing, rng, absent_share=1).pixels for _ in range(60)]
        return sum(min((crop < 90).mean(), (crop > 200).mean()) > 0.3 for crop in crops)

    assert chequered(CropMaker(telescope_model, centres, 0, pictures)) > chequered(maker) + 6


def test_resnets_published_weights_are_taken_by_name_or_from_a_file(tmp_path):
    if (weights := pretrained.resnet_weights(None)) is None:
        pytest.skip("Hugging Face cannot be reached")
    save_file(weights, tmp_path / "own.safetensors")
    kernels, _ = RegionNetwork(resnet=pretrained.resnet_weights(tmp_path / "own.safetensors")).arrays()
    scale = weights["layer2.0.bn1.weight"] / (weights["layer2.0.bn1.running_var"] + 1e-5).sqrt()
    assert np.allclose(kernels[5], weights["layer2.0.conv1.weight"] * scale[:, None, None, None], atol=1e-3)


def test_with_no_weights_to_be_had_it_says_so_and_a_wrong_file_is_refused(tmp_path, monkeypatch, caplog):
    def unreachable(*_):
        raise ConnectionError

    monkeypatch.setattr(pretrained, "fetch", unreachable)
    with caplog.at_level(logging.WARNING):
        assert pretrained.resnet_weights(None) is None
    assert "starts from nothing" in caplog.text
    (tmp_path / "text").write_text("weights")
    save_file({"conv1.weight": torch.zeros(3, 3, 3, 3)}, tmp_path / "other")
    for name, cause in (("text", "cannot read the pretrained weights"), ("other", "does not hold a ResNet-18")):
        with pytest.raises(InputError, match=cause):
            pretrained.resnet_weights(tmp_path / name)


@pytest.mark.parametrize("helps", [True, False])
def test_the_networks_weights_are_earned(telescope_model, helps):
    rng, trials, network = np.random.default_rng(0), [], slice(len(CUES), len(CUES) + len(NETWORK_CUES))
    for index in range(600):
        right, wrong = rng.normal(0.3, 0.05, (2, len(CUES) + len(NETWORK_CUES) + 1))
        right[CUES.index("seen_support")] += 0.15
        right[network], wrong[network] = rng.normal(0.5, 0.3, (2, len(NETWORK_CUES)))
        right[len(CUES)] += 0.7 * helps
        trials.append(Trial(False, right if index % 3 else None, [wrong]))
    calibration = calibrate(trials, telescope_model.calibration)
    for weights in (calibration.rank_weights[0, network], calibration.fit_weights[0, network]):
        assert weights[0] > 3 if helps else weights.max() < 1
    assert not calibration.rank_weights[1, network].any()


def test_train_adds_a_network_to_a_model_in_place(tmp_path, capsys, monkeypatch, telescope_model):
    checked = options.checked_options
    monkeypatch.setattr(options, "checked_options", lambda *given: replace(checked(*given), width=NARROW))
    berthsight.save(telescope_model, path := tmp_path / "craft.model")
    code, out, err = run(capsys, "train", path, "-o", path, "--network", "--crops", 48)
    assert code == 0 and "Network..." in err
    assert out.splitlines()[-1].startswith("Network accuracy on unseen crops")
    assert list(tmp_path.iterdir()) == [path]
    model = berthsight.load(path)
    assert model.network.crops == 48
    assert np.array_equal(model.network.unaided.fit_weights, telescope_model.calibration.fit_weights)


def test_what_cannot_work_is_refused_before_any_training(tmp_path, capsys, monkeypatch, telescope_model_path):
    def refusal(*flags):
        code, out, err = run(capsys, "train", telescope_model_path, "-o", tmp_path / "new.model", *flags)
        assert (code, out) == (2, "")
        return err

    assert "is a trained model; --network" in refusal()
    assert "crops is a setting of the network" in refusal("--crops", 9)
    assert "cannot learn from 0 crops" in refusal("--network", "--crops", 0)
    assert "holds no images" in refusal("--network", "--backgrounds", tmp_path)
    assert "are not a file" in refusal("--network", "--pretrained", tmp_path / "gone")
    assert "whose size is settled" in refusal("--network", "--units", "mm")
    monkeypatch.setattr(options.importlib.util, "find_spec", lambda name: None if name == "torch" else True)
    assert "needs torch" in (message := refusal("--network")) and "pip install 'berthsight[network]'" in message
