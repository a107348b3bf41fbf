"""Points from a lidar or a depth image, fitted to the mesh's surface."""
