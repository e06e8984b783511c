"""The calibration file: what `neurofri calibrate` measured of one camera, as versioned JSON."""

import json
from pathlib import Path
from typing import Annotated, Any

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import MAX_SIDE
from neurofri_hw.recordings.output import create
from neurofri_hw.rig.fields import Section, checked, duration, each, number, text, whole

CALIBRATION_VERSION = 1
MAX_BYTES = 64 << 20


def _pixel(value: Any) -> tuple[float, ...]:
    x, y, off, on = each(number(0, MAX_SIDE), 4, 4)(value)
    if min(off, on) <= 0:
        raise ValueError("give [x, y, OFF threshold, ON threshold], with thresholds above 0")
    return x, y, off, on


class Calibration(Section):
    version: Annotated[int, checked(whole(1, CALIBRATION_VERSION))]
    sensor: Annotated[str, checked(text)]
    size: Annotated[tuple[int, int], checked(each(whole(1, MAX_SIDE), 2, 2))]
    refractory_s: Annotated[float, checked(duration)]
    latency_s: Annotated[float | None, checked(number(-1, 1))] = None
    hot_pixels: Annotated[tuple[tuple[int, int], ...], checked(each(each(whole(0, MAX_SIDE), 2, 2), 0))]
    pixels: Annotated[tuple[tuple[float, ...], ...], checked(each(_pixel))]


def read_calibration(path: Path) -> dict[str, Any]:
    remedy = "make one with `neurofri calibrate`"
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError
        content = dict(json.loads(path.read_bytes()))
        if content["version"] > CALIBRATION_VERSION:
            raise RigError(
                f"{path} is in calibration format {content['version']}, from a later release; upgrade neurofri-hw"
            )
    except OSError as error:
        raise RigError(f"{path} cannot be read ({error.strerror}); {remedy}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise RigError(f"{path} is not a calibration file; {remedy}") from None
    return content


def write_calibration(path: Path, content: dict[str, Any], force: bool) -> None:
    lines = (f' "{key}": {json.dumps(value)}' for key, value in content.items())
    with create(path, force) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
