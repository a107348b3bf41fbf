"""Poses, cameras, meshes, the geodesic sphere, the rasteriser and visible mesh edges."""
