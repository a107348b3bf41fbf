"""One instant's image and readings, with no memory of any other."""

from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.navigation.uncertainty import with_lens_error
from berthsight.pipeline import Pipeline
from berthsight.sensors.readings import checked_readings
from berthsight.settings import Settings
from berthsight.vision.estimator import Estimator, Pause
from berthsight.vision.measurement import Measurement


class StillEstimator:
    """Threads may share it. Of the settings it takes the method, the mountings, the sensors and the uncertainty."""

    def __init__(self, model: TargetModel, camera: Camera, settings: Settings, threads: int = 1) -> None:
        self._camera, self._settings = camera, settings
        self._finder: Pipeline | Estimator = (
            Pipeline(model, camera, settings, threads=threads)
            if settings.sensors
            else Estimator(model, camera, settings.method, threads=threads)
        )

    def estimate(self, frame: Frame, pause: Pause | None = None) -> Measurement:
        if isinstance(self._finder, Pipeline):
            return self._finder.search(frame, pause)
        checked_readings((), frame.readings)
        assert frame.image is not None
        found = self._finder.estimate(frame.image, frame.hints, pause)
        return with_lens_error(found, self._camera, self._settings.uncertainty)
