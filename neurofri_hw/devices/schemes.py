"""The table of live devices. A new one is a module and a row here."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from neurofri_hw.core.errors import DeviceError

if TYPE_CHECKING:
    from neurofri_hw.devices.board.driver import Abilities, BoardSettings
    from neurofri_hw.devices.dv.settings import CameraSettings


class Setup(NamedTuple):
    """What a rig asks of a device. Each driver takes the part that it understands."""

    camera: "CameraSettings"
    board: "Callable[[Abilities], BoardSettings]"  # for the abilities that a board announces


class Scheme(NamedTuple):
    """The module supplies `open_device(uri, place, setup)`, a `Source`, where `place` is what follows the prefix.

    If its devices can be listed, it also supplies `listed()`: rows of a source's name and a description, and what
    to say when there are none.
    """

    prefix: str
    usage: str
    path: str
    heading: str = ""  # under which `neurofri devices` lists them
    on_a_port: bool = False
    camera: bool = True
    events_per_second: float = 12e6  # that its link carries

    @property
    def module(self) -> ModuleType:
        """Imported on use, so that a library which one device needs costs the others nothing."""
        return import_module(f"neurofri_hw.devices.{self.path}")


SCHEMES = {
    "dv": Scheme("dv:", "dv:, dv:SERIAL", "dv.driver", "Cameras"),
    "prophesee": Scheme("prophesee:", "prophesee:, prophesee:SERIAL", "prophesee", "Prophesee cameras"),
    "network": Scheme("dv+tcp://", "dv+tcp://HOST:PORT", "dv.network"),
    "board": Scheme("board:", "board:PORT", "board.driver", "USB serial ports", on_a_port=True, camera=False),
    "edvs": Scheme("edvs:", "edvs:PORT", "edvs.driver", on_a_port=True, events_per_second=60e3),
}
USAGE = ", ".join(scheme.usage for scheme in SCHEMES.values())


def scheme_of(uri: str) -> Scheme | None:
    return next((scheme for scheme in SCHEMES.values() if uri.startswith(scheme.prefix)), None)


def place_of_serial(serial: str, serials: list[str], prefix: str) -> int:
    """Which of the cameras that are plugged in is meant. With no serial number, there must be only one."""
    matches = [place for place, own in enumerate(serials) if serial in ("", own)]
    if len(matches) != 1:
        cause = f"no camera has the serial number {serial}" if serial else "several cameras are plugged in"
        raise DeviceError(f"{cause}; name one of {', '.join(serials)} as {prefix}SERIAL")
    return matches[0]
