"""Running a model over an image set, scoring its answers, and writing them up."""
