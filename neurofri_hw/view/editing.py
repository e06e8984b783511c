"""The changes that the page's forms make to a rig. What they send is checked here, since anyone may have sent it."""

import re
from typing import Any

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import SourceInfo
from neurofri_hw.rig import fields
from neurofri_hw.rig.load import amended
from neurofri_hw.rig.schema import MAX_REGIONS, Region, Rig

HARMONICS = 8  # for Diracs, where the rig had no kernel
# The page's names for models, and what each sets in the rig's [signal].
MODELS: dict[str, dict[str, Any]] = {
    "steps": {"model": "spline", "degree": 0},
    "keyed": {"model": "spline", "degree": 0, "repeats": False},
    "learned": {"model": "learned"},
    "diracs": {"model": "dirac"},
}
# Keys that suit only some models. The page has no field in which to remove them, so they go when the model changes.
_OF_A_MODEL = {
    "signal": ("degree", "pulse", "repeats", "least_amplitude", "sign", "bit_rate", "frame", "msb_first"),
    "kernel": ("harmonics", "periods"),
    "stimulus": ("bit_rate", "text"),
    "emulator": ("blades", "speed_up"),
    "expect": ("rate_error",),
}


def model_of(rig: Rig) -> str:
    """One of `MODELS`, or else the rig's own name for a model that the page can only leave as it is."""
    if rig.signal.degree == 0 and not rig.filtered:
        return "steps" if rig.signal.repeats else "keyed"
    return "diracs" if rig.signal.model == "dirac" else rig.signal.model


def signal_of(rig: Rig) -> dict[str, str]:
    """The text of each of the form's fields."""
    given = rig.origin.tables["signal"]

    def text(key: str, unit: str = "") -> str:
        value = given.get(key, "")
        return value if isinstance(value, str) else f"{value} {unit}".strip()

    return {
        "model": model_of(rig),
        "count": text("count"),
        "period": text("period", "s"),
        "bit_rate": text("bit_rate", "Hz"),
        "frame": text("frame"),
    }


def regions_in(sent: Any, info: SourceInfo) -> tuple[Region, ...]:
    try:
        regions: tuple[Region, ...] = fields.rows(fields.region, MAX_REGIONS)(sent)
    except ValueError as error:
        raise RigError(f"regions: {error}") from None
    for x, y, width, height in regions if info.size_known else ():
        if x + width > info.width or y + height > info.height:
            outside = f"reaches outside the {info.width}x{info.height} sensor"
            raise RigError(f"regions: {[x, y, width, height]} {outside}; move it, or make it smaller")
    return regions


def with_regions(rig: Rig, regions: tuple[Region, ...], mode: Any) -> Rig:
    if mode not in ("simo", "mimo"):
        raise RigError('give a mode of "simo" or "mimo"')
    channels: dict[str, Any] = {"regions": [list(region) for region in regions], "mode": mode}
    if mode == "simo":
        channels["per_pixel"] = None
    return amended(rig, channels=channels)


def without_regions(rig: Rig, info: SourceInfo) -> Rig:
    """A camera's pixels then see one signal, since a signal for each would be far too many."""
    return with_regions(rig, (), "simo" if info.height > 1 else rig.channels.mode)


def with_signal(rig: Rig, model: Any, count: Any, period: Any, bit_rate: Any, frame: Any) -> Rig:
    texts = model, count, period, bit_rate or "", frame or ""
    if not all(isinstance(text, str) for text in texts) or model not in (*MODELS, model_of(rig)):
        raise RigError(f"give a count and a period as text, and a model of {', '.join(MODELS)}")
    changes = {"signal": {}} if model == model_of(rig) else _to_model(rig, model)
    signal = changes["signal"]
    signal["count"] = int(count) if re.fullmatch(r"[0-9]{1,9}", count) else count or "auto"
    signal["period"] = period or "auto"
    if signal["period"] != "auto":
        signal["near"] = None
    if model == "learned":
        signal["count"] = None
    if model == "keyed":
        signal |= {"bit_rate": bit_rate or None, "frame": frame or None}
    if not frame:
        signal["msb_first"] = None
    return amended(rig, **changes)


def _to_model(rig: Rig, model: str) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {
        table: dict.fromkeys(keys) for table, keys in _OF_A_MODEL.items() if table in rig.origin.tables
    }
    changes["signal"] |= MODELS[model]
    kernel: dict[str, Any] = {"type": "none"}
    if model == "diracs":
        kernel = {"type": "sms", "harmonics": rig.kernel.harmonics or HARMONICS}
    changes["kernel"] = changes.get("kernel", {}) | kernel
    if model == "keyed":  # it has no period to fold on or to count blades by
        changes["signal"]["blades"] = None
        changes["window"] = {"periods": None}
    return changes
