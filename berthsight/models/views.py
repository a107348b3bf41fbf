"""What the trainer stores of the target as seen from each node of the sphere."""

from dataclasses import dataclass

from berthsight.numerics.arrays import Array

# Views are taken from this many radii, the middle of the ranges at which a whole target is searched for.
VIEW_DISTANCE_RADII = 5.0
SIGNATURE_BINS = 360


@dataclass(frozen=True, eq=False)
class Views:
    """Points that stand in for the mesh wherever there is no time to draw it."""

    edge_points: Array
    """(nodes, k, 8) float32 as `visible_edge_points` gives them; any first part of a view's is evenly spread."""
    coarse_points: Array
    """(nodes, c, 8) float32, the same for the edges that show when the target is the size of a template."""
    surface_points: Array
    """(nodes, j, 7) float32 position, normal towards the camera, and linear albedo."""
    middles: Array
    """(nodes, 3) the body point in the middle of each view's core: the part that templates look for."""
    core_radii_m: Array
    """(nodes,) the core's radius. It is all of a stout craft, and the body of one with long booms or wings."""
    radii_m: Array
    """(nodes,) the radius of the least circle round the whole outline."""
    shadow_maps: Array
    """(nodes, s, s) uint8 depth from a sun at each node. Each side spans the bounding sphere; 255 is sky."""


@dataclass(frozen=True, eq=False)
class Stance:
    """What templates need of `Views`, for a hinged target at one set of angles."""

    angles_rad: Array
    coarse_points: Array
    middles: Array
    core_radii_m: Array


@dataclass(frozen=True, eq=False)
class PartViews:
    """A hinged target's parts, each seen alone and as stored. Nothing here knows that one part can hide another."""

    edge_points: Array
    """(nodes, k, 9) as in `Views`, then the part's number, which is the same at every node."""
    surface_points: Array
    """(nodes, j, 8) likewise."""
    bus: Stance
    """The bus alone."""
    stances: tuple[Stance, ...]
    """The whole, at a few angles other than the stored ones."""
    bus_twins: Array
    """(k, 3, 4) turns and reflections that lay much of the bus on itself."""
    bus_telltales: Array
    """(nodes, t, 8) the edge points that tell the bus from those."""
    bus_shadow_maps: Array


@dataclass(frozen=True, eq=False)
class Signatures:
    """Radial signatures at the reference distance, in metres at the depth of the mesh's centre."""

    distance_m: float
    radii_m: Array
    """(nodes, 360) float32, from east, counter-clockwise."""
    areas_m2: Array
    """(nodes,) the silhouette's area."""
    centroids_m: Array
    """(nodes, 2) the silhouette's centroid, right of and below the mesh's centre."""
    outline_points: Array
    """(nodes, k, 3) float32 body points that give every `360 / k`th bin its length."""
