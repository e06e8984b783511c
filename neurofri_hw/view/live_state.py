"""What the live page shows: a source decoded on a thread, with regions that can change as it runs."""

import base64
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from neurofri_hw.acquire.session import Session
from neurofri_hw.core.errors import NeurofriError, RigError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.rig import fields
from neurofri_hw.rig.load import amended, rig_text
from neurofri_hw.rig.schema import MAX_REGIONS, Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.scanning import lights as scan
from neurofri_hw.scanning.sample import MOST_SCANNED, SCAN_S, sample_of
from neurofri_hw.scanning.suggest import suggest
from neurofri_hw.stream.trace import trace_of
from neurofri_hw.stream.windows import Decoded
from neurofri_hw.view.keeping import Kept, Recording

FADE_S, PACE_S = 0.5, 0.02
WIDEST_PICTURE, MOST_BATCHES = 640, 4000
SHOWN_SIGNALS = 8
HARMONICS = 8  # for Diracs, where the rig had no kernel
_NO_KERNEL = {"type": "none", "harmonics": None, "periods": None}
# The page's names for models: what each sets in the rig's [signal] and [kernel].
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "steps": ({"model": "spline", "degree": 0}, _NO_KERNEL),
    "keyed": ({"model": "spline", "degree": 0, "repeats": False}, _NO_KERNEL),
    "learned": ({"model": "learned"}, _NO_KERNEL),
    "diracs": ({"model": "dirac"}, {"type": "sms"}),
    "as in the rig": ({}, {}),
}


def _model_of(rig: Rig) -> str:
    if rig.signal.degree == 0 and not rig.filtered:
        return "steps" if rig.signal.repeats else "keyed"
    return {"dirac": "diracs", "learned": "learned"}.get(rig.signal.model, "as in the rig")


def _signal_of(rig: Rig) -> dict[str, str]:
    given = rig.origin.tables["signal"]
    period = given["period"] if isinstance(given["period"], str) else f"{given['period']} s"
    return {"model": _model_of(rig), "count": str(given.get("count", "")), "period": period}


class Watcher:
    """`reopen` gives the source again when a file has played to its end."""

    def __init__(
        self, session: Session, rig: Rig | None, reopen: Callable[[], Session] | None, folder: Path | None = None
    ) -> None:
        self._session, self._reopen, self._info = session, reopen, session.info
        self._rig, self._decoder = rig, decoder_for(rig, session.info) if rig else None
        self._wanted: tuple[Any, ...] | None = None if rig else ()  # regions to scan for a rig
        self._note = "" if rig else "looking for something that blinks"
        self._shrink = -(-max(self._info.width, self._info.height) // WIDEST_PICTURE)
        self._activity = np.zeros(
            (-(-self._info.height // self._shrink), -(-self._info.width // self._shrink)), np.float32
        )
        self._kept, self._recording, self._failure = Kept(replays=self._reopen is not None), Recording(folder), ""
        self._sample: list[EventBatch] = []  # the last moments of the whole sensor, to scan
        self._sampled, self._lights = 0, list[scan.Found]()
        self._scanned = EventBatch.of()
        self._latest: Decoded | None = None
        self._recent: list[EventBatch] = []
        self._rate, self._faded, self._lost, self._ended = 0.0, time.monotonic(), 0, False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._session.stop()
        self._thread.join(30)
        self._session.close()

    def choose(self, regions: Any, mode: Any) -> None:
        """Decode these regions from now on. Raises RigError if they will not do."""
        try:
            checked = fields.rows(fields.region, MAX_REGIONS)(regions)
        except ValueError as error:
            raise RigError(str(error)) from None
        if self._rig is None:
            self._recent, self._wanted, self._note = [], checked, "looking for a period there"
            return
        rig = amended(self._rig, channels={"regions": [list(region) for region in checked], "mode": mode})
        self._rig, self._decoder = rig, decoder_for(rig, self._info)

    def find_lights(self) -> None:
        sample = list(self._sample)
        events = sample_of(sample, self._info, SCAN_S) if sample else EventBatch.of()
        self._scanned, self._lights = events, scan.sources_among(scan.scan(events, self._info))
        if not self._lights:
            raise RigError("nothing periodic or keyed was found; check the light")

    def follow(self, light: Any) -> None:
        if type(light) is not int or not 0 <= light < len(self._lights):
            raise RigError("there is no such light; find the lights again")
        chosen = suggest([self._lights[light]], self._scanned, self._info)
        self._decoder, self._rig, self._wanted = decoder_for(chosen.rig, self._info), chosen.rig, None
        self._note = f"chose {chosen.summary}"

    def change_signal(self, model: Any, count: Any, period: Any) -> None:
        if self._rig is None:
            raise RigError("there is no rig to change yet; follow a light first")
        if not all(isinstance(value, str) for value in (model, count, period)) or model not in MODELS:
            raise RigError(f"give a count and a period as text, and a model of {', '.join(MODELS)}")
        signal = {"count": int(count) if re.fullmatch(r"[0-9]{1,9}", count) else count or "auto", "period": period}
        changes: dict[str, dict[str, Any]] = {"signal": signal}
        if model != _model_of(self._rig):
            wanted, kernel = MODELS[model]
            changes = {"signal": signal | dict.fromkeys(("degree", "pulse", "repeats")) | wanted, "kernel": kernel}
            changes["kernel"] = (
                kernel | {"harmonics": self._rig.kernel.harmonics or HARMONICS} if model == "diracs" else kernel
            )
        changes["signal"] |= {"count": None} if model == "learned" else {}
        rig = amended(self._rig, **changes)
        self._rig, self._decoder, self._note = rig, decoder_for(rig, self._info), ""

    def record(self, on: Any) -> None:
        if on and self._ended:
            raise RigError("the source has ended, so there is nothing to record")
        self._recording.start(self._info, self.rig_text()) if on else self._recording.stop()

    def results_csv(self) -> str:
        return self._kept.csv()

    def rig_text(self) -> str | None:
        return rig_text(self._rig) if self._rig else None

    def snapshot(self) -> dict[str, Any]:
        rig, latest, activity = self._rig, self._latest, self._activity * self._fading()
        brightness = np.log1p(activity) * (255 / np.log1p(max(float(activity.max()), 4)))
        trace = trace_of(latest) if latest else None
        drawn = None
        if trace:
            drawn = {key: getattr(trace, key).tolist() for key in ("times", "on", "levels", "fit_times", "fit")}
            drawn["rates"] = trace.rates
        shown = None
        if latest:
            shown = latest.result.as_dict()
            shown |= {key: shown[key][:SHOWN_SIGNALS] for key in ("amplitudes", "amplitude_std")}
        return {
            "name": self._info.name,
            "sensor": self._info.sensor,
            "size": [self._info.width, self._info.height],
            "picture": {"size": activity.shape[::-1], "data": base64.b64encode(brightness.astype(np.uint8)).decode()},
            "has_rig": rig is not None,
            "regions": rig.channels.regions if rig else self._wanted,
            "mode": rig.channels.mode if rig else "simo",
            "result": shown,
            "trace": drawn,
            **self._kept.snapshot(),
            "signal": _signal_of(rig) if rig else None,
            "lights": [asdict(one.source) for one in self._lights],
            "recording": self._recording.snapshot(),
            "failure": self._failure,
            "rate": self._rate * self._fading(),
            "lost": self._lost,
            "warnings": self._session.warnings,
            "note": self._note,
            "ended": self._ended,
        }

    def _fading(self) -> float:
        return float(np.exp((self._faded - time.monotonic()) / FADE_S))

    def _run(self) -> None:
        try:
            while True:
                self._play()
                if self._reopen is None or self._stopping.wait(0.1):
                    break
                self._session.close()
                self._recording.stop()
                self._session = self._reopen()
                self._decoder = decoder_for(self._rig, self._info) if self._rig else None
        except NeurofriError as error:
            self._note = self._failure = str(error)
        except Exception as error:
            self._failure = f"decoding stopped on a fault of ours ({error!r}); please report it"
            raise
        finally:
            self._recording.stop()
            self._ended = True

    def _play(self) -> None:
        decoder, lap = self._decoder, True
        for batch in iter(self._session) if self._info.live else self._paced():
            self._count(batch)
            self._recording.write(batch)
            self._remember(replace(batch, restart=True) if lap else batch)
            lap &= not len(batch)
            if self._wanted is not None:
                self._collect(batch, final=False)
            if decoder is not self._decoder:
                decoder, self._latest, self._kept = self._decoder, None, Kept(replays=self._reopen is not None)
            self._show(decoder.feed(batch) if decoder else iter(()))
        if self._wanted is not None:
            self._collect(EventBatch.of(), final=True)
        self._show(
            window for window in (decoder.finish() if decoder else ()) if not window.partial or self._latest is None
        )

    def _paced(self) -> Iterator[EventBatch]:
        """In slices, no sooner than they happened; a long silence is cut short."""
        rate, due, last = self._info.ticks_per_second, time.monotonic(), None
        for batch in self._session:
            first: int | None = 0
            while first is not None and not self._stopping.is_set():
                end = int(batch.t.searchsorted(int(batch.t[first]) + int(PACE_S * rate))) if len(batch) else 0
                part = batch.select(slice(first, end))
                part = replace(part, triggers=(), gaps=(), restart=False) if first else part
                part, first = (part, None) if end >= len(batch) else (replace(part, until=None), end)
                if part.reached is not None:
                    due = max(
                        due + min(max(part.reached - (last or part.reached), 0) / rate, 2), time.monotonic() - 0.5
                    )
                    last = part.reached
                    self._stopping.wait(due - time.monotonic())
                yield part

    def _remember(self, batch: EventBatch) -> None:
        sample = self._sample
        sample += [batch] * bool(len(batch))
        self._sampled += len(batch)
        longest = SCAN_S * self._info.ticks_per_second
        while len(sample) > 1 and (
            self._sampled > MOST_SCANNED or len(sample) > MOST_BATCHES or sample[-1].t[-1] - sample[1].t[0] > longest
        ):
            self._sampled -= len(sample.pop(0))

    def _count(self, batch: EventBatch) -> None:
        if time.monotonic() - self._faded > 0.05:
            fading, self._faded = self._fading(), time.monotonic()
            self._activity *= fading
            self._rate *= fading
        self._rate += len(batch) / FADE_S
        every = 1 + len(batch) // 20_000
        np.add.at(
            self._activity, (batch.y[::every] // self._shrink, batch.x[::every] // self._shrink), np.float32(every)
        )

    def _collect(self, batch: EventBatch, final: bool) -> None:
        """With no rig, scan what comes until something decodes."""
        recent, inside = self._recent, np.full(len(batch), not self._wanted)
        for x, y, width, height in self._wanted or ():
            inside |= (batch.x >= x) & (batch.x < x + width) & (batch.y >= y) & (batch.y < y + height)
        recent += [batch.select(inside)] if inside.any() else []
        span = (recent[-1].t[-1] - recent[0].t[0]) / self._info.ticks_per_second if recent else 0
        if not recent or not (final or abs(span) >= SCAN_S or sum(map(len, recent)) > MOST_SCANNED):
            return
        events, self._recent = sample_of(recent, self._info, SCAN_S), []
        self._note = "nothing periodic was found; draw a region round the light"
        with suppress(RigError):
            if found := scan.sources_among(scan.scan(events, self._info)):
                self._scanned, self._lights = events, found
                suggestion = suggest(found, events, self._info)
                self._decoder, self._rig, self._wanted = decoder_for(suggestion.rig, self._info), suggestion.rig, None
                self._note = f"chose {suggestion.summary}"

    def _show(self, windows: Iterator[Decoded]) -> None:
        for window in windows:
            result, self._latest = window.result, window
            self._lost += result.status == "gap"
            self._kept.add(window)
