"""What columns are usually called."""

import re
import unicodedata

from mvjax._files.tables.cells import is_date, is_number, month_in

TIMES = {"t", "ts", "time", "times", "date", "datetime", "timestamp"}
OTHER_TIMES = {"positiont", "observationdate", "timeperiod", "timepoint", "elapsedtime", "dates"}
UNITS = {"year", "month", "week", "day", "hour"}
DATE_PARTS = [("year", "month"), ("year", "quarter"), ("year", "month", "day")]
FRAMES = {"frame", "frames", "frameid", "frameidx", "frameindex", "frameno", "framenumber", "slice"}
FRAMES |= {"step", "timestep"}
IDS = {"id", "ids", "particle", "track", "subject", "name", "particleid", "trackid", "subjectid"}
COUNTERS = {"", "index", "unnamed0", "rownames", "row", "no", "obs"}
GROUPS = {"group", "condition", "replicate", "treatment", "batch", "class", "label", "cluster"}
GROUPS |= {"trial", "run", "experiment", "well", "plate", "diet", "sex", "species"}
QUALITIES = {"likelihood", "quality", "confidence", "score", "visibility"}
FEATURES = {"area", "size", "mass", "radius", "intensity", "signal", "perimeter", "diameter"}
KNOWN = TIMES | OTHER_TIMES | FRAMES | IDS | {"x", "value", "values"}

_UNIT = r"[mµun]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|years?"
_TIME_WITH_UNIT = re.compile(rf"(?i)(time[\W_]*|t[\W_]+)({_UNIT})")
_ANY_UNIT = re.compile(rf"(?i)[(\[].*[)\]]|({_UNIT}|[mµunck]?[mg]|px|pixels?|microns?|%)(/\w+)?")
_AXIS = re.compile(
    r"(pos|position|centroid|center|centre|location)?([xyz])(pos|position|px|um|mm|cm|m)?"
)
_OF_A_TRACK = re.compile(r"(?i)([xyz])[\W_]*(\d+)|(.+?)(?:[\W_]+|(?<=\d))([xyz])|([xyz])[\W_]+(.+)")
_ID = re.compile(r"(?i:.+[\W_]id|traj(ectory)?|(track|particle)[\W_]*(no?|number))|.+[a-z]I[Dd]")


def plain(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", str(name))).casefold()


def bare(name: str) -> str:
    """A name without case, spaces, punctuation, or a unit in brackets or after a slash."""
    return plain(_without_unit(name))


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]|/\s*[^\W\d]+\s*$", "", name).strip()


def is_time(name: str) -> bool:
    """Whether a name that is not in `TIMES` still suggests a time."""
    return bare(name) in OTHER_TIMES or bool(_TIME_WITH_UNIT.fullmatch(name.strip()))


def is_id(name: str) -> bool:
    """Whether a name that is not in `IDS` still suggests an id."""
    return bool(_ID.fullmatch(_without_unit(name))) and bare(name) not in FRAMES


def is_unit(cell: str) -> bool:
    return bool(_ANY_UNIT.fullmatch(cell.strip()))


def axis_of(name: str) -> str | None:
    """The axis that a name stands for, if any: x, y or z."""
    return found[2] if (found := _AXIS.fullmatch(bare(name))) else None


def track_and_axis(name: str) -> tuple[str, str] | None:
    """Split a name such as x1 or nose_x into its track and its axis."""
    if not (found := _OF_A_TRACK.fullmatch(_without_unit(name))):
        return None
    return found[2] or found[3] or found[6], (found[1] or found[4] or found[5]).lower()


def time_in(name: str) -> str | None:
    """The time that a wide table's header stands for: 0.5, t=0.5, t_0.5, R's X1960 or a date."""
    text = re.sub(
        r"(?i)^(time|t)\s*[=_:]?\s*|\s*[(\[].*[)\]]$|^x(?=(19|20)\d\d$)", "", name.strip()
    )
    return text if is_number(text) or is_date(text) or month_in(text) else None
