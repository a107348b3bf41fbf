"""What the keys of a calibration mean, and which others look as if they matter."""

import re
from functools import lru_cache

from berthsight.datasets.text import plain_key

_SPELLINGS = {
    "matrix": "cameramatrix camk k intrinsicmatrix intrinsicsmatrix mtx intrinsics intrinsic cammat calibrationmatrix",
    "projection": "projectionmatrix p",
    "rectification": "rectificationmatrix rectification r",
    "distortion": "distortioncoefficients distortioncoeffs distortioncoefs distortionparameters distortionparams "
    "distortionvector distortionmatrix distortion distcoeffs distcoeff distcoefs dist d coeffs coefficients",
    "radial": "radialdistortion distortionradial distortionk radial",
    "tangential": "tangentialdistortion distortiontangential distortionp tangential",
    # A value of these must be a lens model. One of the next may be a product's name.
    "model": "distortionmodel distortiontype cameramodel modeltype projectionmodel projectiontype calibrationmodel",
    "kind": "distortionname model type lens lensmodel lenstype cameratype projection",
    "fisheye": "fisheyemodel fisheye isfisheye usefisheye",
    "width": "imagewidth imgwidth imwidth imagew imgw width nu w imagecols resolutionx",
    "height": "imageheight imgheight imheight imageh imgh height nv h imagerows resolutiony",
    "size": "resolution imagesize imgsize imsize framesize imageresolution sensorresolution imagedimension",
    "name": "cameraname name",
}
# These stand for themselves.
_OWN = (
    "fx fy cx cy fu fv cu cv ppx ppy px py u0 v0 mu mv ccx ccy k1 k2 k3 k4 k5 k6 p1 p2 s1 s2 s3 s4 kud kdu "
    "binningx binningy roixoffset roiyoffset roiwidth roiheight roidorectify"
)
_ROLES = {key: role for role, keys in _SPELLINGS.items() for key in keys.split()} | {key: key for key in _OWN.split()}
# Words that add nothing to a key: `camera_fx`, `width_px`, `distortion_k1`.
_FILLER = re.compile("camera|cam|lens|distortion|dist|px|pixels")
# A table whose name is made of these only groups its camera's keys. Another may describe a chessboard or a window.
_GROUPING = re.compile(
    "cam|camera|lens|optics|intrinsics?|distortion|dist|radial|tangential|projection|pinhole|matrix|model|"
    "calib|calibration|param(eter)?s?|coeff(icient)?s?|image|frame|size|resolution|info|data|config|settings|ros"
)
# Words of a key that would change where a point is seen; and vaguer ones, which do not if they are of something else.
_TELLING = re.compile(
    r"\w*(distort|fisheye|binning|intrinsic|rectif)\w*|(un)?dist(?!ance)\w*|lens|equidistant|kannala|radial|tangential|"
    r"prism|skew|bin(ned)?[xy]?|roi[xywh]?|aoi|crop\w*|decimat\w*|(sub|down)(sampl|scal)\w*|resiz\w*|zoom|proj(ection)?|"
    r"flip\w*|mirror\w*|focal\w*|principal|[hvd]?fov"
)
_VAGUE = re.compile(
    r"\w*(model|coef|width|height|size|resolution|shape|scale|window|offset|matrix|mtx)\w*|poly\w*|[kpsbd][0-9]|[dpwh]|"
    r"kc|xi|alpha|beta|gamma|omega|tau[xy]?|[fc][xy]|[xy]?res[xy]?|dim(ension)?s?|rows|cols|columns|region|shutter"
)
_STATISTIC = re.compile(r"std\w*|sigma|errors?|err|rms|cov(ariance)?|uncertainty|flags?|fix")
_SOMETHING_ELSE = re.compile(
    r"\w*board|pattern|square|marker|tag|grid|target|viewer|imu|depth|extrinsics?|pose|rotation|translation|"
    r"orientation|quat\w*|position|transform\w*|essential|fundamental|time\w*|header|queue|buffer|\w*extractor|additional"
)


@lru_cache(maxsize=4096)
def words_of(key: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key).casefold()))


@lru_cache(maxsize=4096)
def role_of(table: str, key: str) -> str | None:
    """What a key gives, in a table of that name."""
    bare = "".join(word for word in words_of(key) if not _FILLER.fullmatch(word))
    return _ROLES.get(plain_key(table + key)) or _ROLES.get(plain_key(key)) or _ROLES.get(bare)


def only_groups(table: str) -> bool:
    return all(map(_GROUPING.fullmatch, words_of(table)))


def is_joined(table: str, key: str) -> bool:
    """Whether a table and a key in it spell one known key, as `roi` and `width` do."""
    return bool(plain_key(table)) and plain_key(table + key) in _ROLES


def may_matter(path: tuple[str, ...]) -> bool:
    """Whether a key looks like a lens model, distortion, size, binning, window or projection."""
    words = [word for key in path for word in words_of(key)]
    if any(map(_STATISTIC.fullmatch, words)):
        return False
    if any(map(_TELLING.fullmatch, words)):
        return True
    nearest = [word for key in path[-2:] for word in words_of(key)]
    return any(map(_VAGUE.fullmatch, nearest)) and not any(map(_SOMETHING_ELSE.fullmatch, words))
