"""Image sets, calibration files, the synthetic camera, evaluation and reports."""
