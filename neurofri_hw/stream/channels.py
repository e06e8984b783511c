"""Which pixel or input is which channel, and which channels see the same signal."""

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import MAX_PIXELS, SourceInfo
from neurofri_hw.stream.plan import Plan

MAX_SIGNALS = 16384


class Channels:
    """Channels are numbered region by region, row by row."""

    def __init__(self, plan: Plan, info: SourceInfo) -> None:
        width, height = info.width, info.height
        if not info.size_known:  # the events need not have reached every channel that the rig names
            listed = max(len(v) if isinstance(v, tuple) else 0 for v in (plan.threshold, plan.initial, plan.zero))
            width = max(
                width, listed if height == 1 and not plan.regions else 0, *(x + w for x, _, w, _ in plan.regions)
            )
            height = max(height, 1, *(y + h for _, y, _, h in plan.regions))
        regions = plan.regions or ((0, 0, width, height),)
        if width * height > MAX_PIXELS:
            raise RigError(f"channels.regions: they reach over the limit of {MAX_PIXELS} pixels")
        self.table = np.full((height, width), -1, np.int32)
        bounds = [0]
        for x, y, w, h in regions:
            if x + w > width or y + h > height:
                raise RigError(f"channels.regions: [{x}, {y}, {w}, {h}] reaches outside the {width}x{height} sensor")
            if (self.table[y : y + h, x : x + w] >= 0).any():
                raise RigError(
                    f"channels.regions: [{x}, {y}, {w}, {h}] overlaps another; give each pixel to one region"
                )
            self.table[y : y + h, x : x + w] = bounds[-1] + np.arange(w * h).reshape(h, w)
            bounds.append(bounds[-1] + w * h)
        self.count = bounds[-1]
        rows, columns = np.nonzero(self.table >= 0)
        self.places = np.empty((2, self.count), np.int32)  # each channel's x and y
        self.places[:, self.table[rows, columns]] = columns, rows
        per_channel = plan.mimo and (plan.per_pixel or not plan.regions)
        if per_channel and self.count > MAX_SIGNALS:
            raise RigError(
                f"channels.mode: mimo makes {self.count} signals, over the limit of {MAX_SIGNALS}; give regions"
            )
        self.signal_bounds = (
            np.arange(self.count + 1) if per_channel else np.array(bounds if plan.mimo else [0, self.count])
        )
        thresholds = self._by_input(plan.reported_thresholds)
        thresholds = (
            self._each("threshold", plan.threshold) if thresholds is None or thresholds.min() <= 0 else thresholds
        )
        self.thresholds = np.repeat(thresholds[:, None], 2, axis=1)
        self.initial = None if plan.initial is None else self._each("initial", plan.initial)
        self.zero = self._by_input(plan.reported_zeros) if plan.zero is None else self._each("zero", plan.zero)
        self._calibrate(plan)

    def _each(self, key: str, values: float | tuple[float, ...]) -> np.ndarray:
        if np.size(values) not in (1, self.count):
            raise RigError(
                f"sensor.{key} has {np.size(values)} values for {self.count} channels; give one, or one each"
            )
        return np.broadcast_to(np.asarray(values, float), self.count).copy()

    def _by_input(self, values: tuple[float, ...] | None) -> np.ndarray | None:
        if values is None or len(values) != self.table.size:
            return None
        return np.array(values)[np.argsort(self.table, axis=None)[-self.count :]]

    def _lookup(self, pixels: np.ndarray) -> np.ndarray:
        x, y = pixels[:, 0].astype(int), pixels[:, 1].astype(int)
        inside = (x < self.table.shape[1]) & (y < self.table.shape[0])
        return np.where(inside, self.table[y * inside, x * inside], -1)

    def _calibrate(self, plan: Plan) -> None:
        if len(plan.measured_pixels):
            channels = self._lookup(plan.measured_pixels)
            self.thresholds[:] = np.median(plan.measured_pixels[:, 2:], axis=0)
            self.thresholds[channels[channels >= 0]] = plan.measured_pixels[channels >= 0, 2:]
        hot = plan.hot_pixels[self._lookup(plan.hot_pixels) >= 0]
        self.table[hot[:, 1], hot[:, 0]] = -1
