"""Reading rig files. Every error names the file, the key and what is allowed."""

import copy
import os
import re
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from neurofri_hw.core.errors import NeurofriError, RigError
from neurofri_hw.fri.signals import cut_pulses
from neurofri_hw.recordings.output import create
from neurofri_hw.recordings.text.table import encoding_of
from neurofri_hw.rig import examples
from neurofri_hw.rig.calibration import read_calibration
from neurofri_hw.rig.rules import check_rules
from neurofri_hw.rig.schema import RIG_VERSION, Origin, Rig

MAX_BYTES = 16 << 20
MOST_PULSE_SAMPLES = 100_000
_BARE_FLAG = re.compile(r"^(\s*[\w.]+\s*=\s*)(true|false)\b", re.IGNORECASE | re.MULTILINE)


def load_rig(path: str | os.PathLike[str]) -> Rig:
    """Read and check a rig file. Paths in it are relative to the file.

    Args:
        path: A TOML file, as docs/rig.md describes. Or the name of a ready rig, such as "pwm-lamp".

    Raises:
        RigError: Naming the file, the key and what is allowed.
    """
    file = examples.file_of(path)
    rig = parse_rig(_read(file), str(file), file.parent.absolute())
    return rig if file.parent == Path(path).parent else _as_if_here(rig, os.fspath(path))


def _as_if_here(ready: Rig, name: str) -> Rig:
    """A path that the user adds to a ready rig is relative to their folder, not to the package's."""
    tables = dict(ready.origin.tables)
    if ready.stimulus.waveform:
        tables["stimulus"] = tables["stimulus"] | {"waveform": str(beside(ready, ready.stimulus.waveform))}
    return build_rig(tables, name, Path.cwd())


def as_rig(rig: Rig | str | os.PathLike[str]) -> Rig:
    if not isinstance(rig, Rig | str | os.PathLike):
        raise RigError(f"a {type(rig).__name__} is no rig; give its path or name, or what load_rig or make_rig returns")
    return rig if isinstance(rig, Rig) else load_rig(rig)


def make_rig(base: Rig | str | os.PathLike[str] | None = None, /, **tables: dict[str, Any]) -> Rig:
    """Build a rig, or a changed copy of one, with the checks of a rig file.

    Args:
        base: A rig, its path or a ready rig's name, to start from. It is left as it is.
        tables: The tables of docs/rig.md, such as `signal={"count": 4}`. A value of None removes its key.

    Raises:
        RigError: Naming the key and what is allowed.
    """
    origin = Origin("the rig", Path.cwd(), {}) if base is None else as_rig(base).origin
    if wrong := [name for name, table in tables.items() if not isinstance(table, dict)]:
        raise RigError(f"{origin.name}: {wrong[0]}: must be a table; give a dict of its keys")
    return _amended(origin, _as_toml(tables))


def _as_toml(value: Any) -> Any:
    """What a file would hold for tuples, NumPy's arrays and numbers, and paths."""
    if isinstance(value, dict):
        return {key: _as_toml(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(inner) for inner in value]
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value) if isinstance(value, os.PathLike) else value


def save_rig(rig: Rig, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a rig file that decodes with no other file beside it.

    Args:
        rig: From `make_rig` or `load_rig`.
        path: Of the TOML file.
        force: Let it replace a file.
    """
    text = rig_text(rig)
    with create(Path(path), force) as file:
        file.write(text.encode())


def load_uncalibrated(path: Path) -> Rig:
    """For making the calibration that the rig may already name."""
    path = examples.file_of(path)
    tables = _tables(_read(path), str(path))
    if isinstance(tables.get("sensor"), dict):
        tables["sensor"].pop("calibration", None)
    return build_rig(tables, str(path), path.parent.absolute())


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        remedy = examples.suggestion(str(path))
        raise RigError(f"{path}: cannot be read ({error.strerror}); {remedy}") from None
    if len(data) > MAX_BYTES:
        raise RigError(f"{path}: over the limit of {MAX_BYTES >> 20} MB, so not a rig file; check the name")
    return data.decode(encoding_of(data), errors="replace")


def parse_rig(text: str, name: str, folder: Path) -> Rig:
    return build_rig(_tables(text, name), name, folder)


def _tables(text: str, name: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    try:
        return tomllib.loads(_BARE_FLAG.sub(lambda match: match[1] + match[2].lower(), text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = f" `{text.split(chr(10))[int(place[1]) - 1].strip()[:60]}`" if place else ""
        advice = 'a rig is TOML, with words and units in straight quotes, as in period = "100 ms"'
        raise RigError(f"{name}: cannot read{line}: {str(error)[:120]}; {advice}") from None


def build_rig(tables: dict[str, Any], name: str, folder: Path) -> Rig:
    tables = copy.deepcopy(tables)
    try:
        if isinstance(version := tables.get("version"), int) and version > RIG_VERSION:
            raise RigError(f"version: rig format {version} is from a later release; upgrade neurofri-hw")
        _inline_calibration(tables, folder)
        rig = Rig.model_validate(tables)
        if rig.signal.pulse and rig.signal.pulse.file:
            tables["signal"]["pulse"] = _measured_pulse(rig, folder)
            rig = Rig.model_validate(tables)
        check_rules(rig)
    except ValidationError as error:
        raise RigError(f"{name}: {_explain(error)}") from None
    except RigError as error:
        raise RigError(f"{name}: {error}") from None
    return rig.read_from(Origin(name, folder, tables))


def amended(rig: Rig, **sections: dict[str, Any]) -> Rig:
    """The rig with some keys changed. A value of None removes its key."""
    return _amended(rig.origin, sections)


def _amended(origin: Origin, sections: dict[str, dict[str, Any]]) -> Rig:
    tables = dict(origin.tables)
    for section, changes in sections.items():
        tables[section] = {
            key: value for key, value in (tables.get(section, {}) | changes).items() if value is not None
        }
    return build_rig(tables, origin.name, origin.folder)


def rig_text(rig: Rig) -> str:
    """TOML that decodes the same with no other file beside it."""
    import tomli_w

    return tomli_w.dumps({"version": RIG_VERSION} | rig.origin.tables)


def beside(rig: Rig, name: str) -> Path:
    return rig.origin.folder / os.path.expanduser(name)


def _inline_calibration(tables: dict[str, Any], folder: Path) -> None:
    sensor = tables.get("sensor")
    if isinstance(sensor, dict) and isinstance(sensor.get("calibration"), str):
        try:
            sensor["calibration"] = read_calibration(folder / os.path.expanduser(sensor["calibration"]))
        except RigError as error:
            raise RigError(f"sensor.calibration: {error}") from None


def _measured_pulse(rig: Rig, folder: Path) -> dict[str, Any]:
    from neurofri_hw.recordings.waveform import read_for_a_rig

    pulse = rig.signal.pulse
    assert pulse is not None and pulse.file is not None
    if pulse.shape != "measured":
        raise RigError(f'signal.pulse: a file goes with shape = "measured", not "{pulse.shape}"')
    try:
        times, values = read_for_a_rig(folder / os.path.expanduser(pulse.file), pulse.sample_rate)
    except NeurofriError as error:
        raise RigError(f"signal.pulse.file: {error}") from None
    if pulse.span:
        try:
            times, values = cut_pulses(times, values, *map(float, pulse.span))
        except ValueError as error:
            raise RigError(f"signal.pulse.span: {error}") from None
    if values.size > MOST_PULSE_SAMPLES:
        raise RigError(f"signal.pulse.file: over the limit of {MOST_PULSE_SAMPLES} samples; cut one pulse with a span")
    return {
        "shape": "measured",
        "times": times.tolist(),
        "values": (values[0] if len(values) == 1 else values).tolist(),
    }


def _keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for key, field in model.model_fields.items():
        inner = [
            k
            for k in (field.annotation, *get_args(field.annotation))
            if isinstance(k, type) and issubclass(k, BaseModel)
        ]
        keys += [prefix + key, *(_keys(inner[0], f"{prefix}{key}.") if inner else ())]
    return keys


def _explain(error: ValidationError) -> str:
    # A misspelt key also makes the right one missing, so it is the better thing to report.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    *tables, last = map(str, fault["loc"])
    key, known = ".".join((*tables, last)), _keys(Rig)
    if fault["type"] == "extra_forbidden":
        siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == ".".join(tables)]
        elsewhere = [
            other for other in known if other.rpartition(".")[2] == last.lower() and last.lower() not in siblings
        ]
        close = elsewhere[:1] or get_close_matches(last.lower(), siblings, 1)
        guess = f" (did you mean {close[0]}?)" if close else ""
        return f"{key[:80]}: unknown key{guess}; allowed here: {', '.join(siblings)}"
    if fault["type"] == "missing":
        return f"{key}: missing; add {_NEEDED.get(key, 'it')}"
    if fault["type"] == "value_error":
        return f"{key}: {repr(fault['input'])[:60]} is not allowed; {fault['ctx']['error']}"
    inside = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == key]
    return f"{key}: must be a table, with keys from {', '.join(inside)}"


_NEEDED = {
    "signal": "a [signal] table with model, count and period",
    "signal.model": 'model = "dirac", "pulse", "spline" or "learned"',
    "signal.period": 'period = a time such as "100 ms", or "auto"',
    "sensor": 'a [sensor] table with type = "ideal", "board" or "dvs"',
    "sensor.type": 'type = "ideal", "board" or "dvs"',
}
