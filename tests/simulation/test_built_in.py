from berthsight.simulation.built_in import telescope_model as cached_model
from berthsight.training import trainer


def test_the_telescope_is_trained_once_and_again_if_its_file_is_damaged(monkeypatch, tmp_path, telescope_model):
    trainings = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(trainer, "train", lambda target, progress: trainings.append(target.name) or telescope_model)
    assert cached_model().checksum == cached_model().checksum != "" and trainings == ["telescope"]
    (file,) = (tmp_path / "berthsight" / "models").iterdir()
    file.write_bytes(file.read_bytes()[:1000])
    assert cached_model().name == "telescope" and len(trainings) == 2
