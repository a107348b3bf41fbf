"""Finding the target in points from a lidar or a depth image."""
