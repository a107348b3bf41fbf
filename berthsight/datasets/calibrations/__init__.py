"""From a calibration file's text to a camera, with every key accounted for. `camera_files` is the way in."""
