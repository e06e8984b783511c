"""HDF5 files, through h5py: DSEC's, MVSEC's, Metavision's, MATLAB's version 7.3, and columns in any group."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.arrays.layout import OFFSET_UNITS, Layout, Offset, offset_beside
from neurofri_hw.recordings.file_source import ABSURD, is_absurd

MOST_DATASETS, LARGEST_CHUNK, MOST_TRIGGERS = 20_000, 256 << 20, 10_000_000
ECF = 0x8ECF  # Prophesee's compression


class Hdf5(ArrayFile):
    form = "HDF5"

    def _arrays(self) -> dict[str, Any]:
        self._h5py = self.extra("h5py", "hdf5")
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 (it registers the filters, such as DSEC's Blosc)
        self._root = self.resources.enter_context(self._h5py.File(self.path, "r", locking=False, rdcc_nbytes=32 << 20))
        arrays: dict[str, Any] = {}

        def note(path: str, item: Any) -> bool | None:
            # A dataset whose data is in other files could be made to read any of them.
            if isinstance(item, self._h5py.Dataset) and not item.external and not item.is_virtual:
                arrays[path] = item
            return len(arrays) >= MOST_DATASETS or None

        self._root.visititems(note)
        for array in arrays.values():
            if array.chunks and prod(array.chunks) * array.dtype.itemsize > LARGEST_CHUNK:
                raise self.error(f"{array.name} has chunks of over {LARGEST_CHUNK >> 20} MB; repack it with h5repack")
        return {path: self._unpacked(array) for path, array in arrays.items()}

    def _unpacked(self, array: Any) -> Any:
        """ECF is read here even if Prophesee's filter is installed, since that trusts every count in a chunk."""
        if list(_filters(array)) != [ECF]:
            return array
        from neurofri_hw.recordings.arrays.ecf import EcfEvents

        return EcfEvents(array, self.warn, self.error) if EcfEvents.can_read(array) else array

    def _check(self, array: Any) -> None:
        unpacked_here = not isinstance(array, self._h5py.Dataset)
        array = array.dataset if unpacked_here else array
        if is_absurd(array.nbytes, self.length):
            raise self.error(ABSURD)
        if not _is_stored_whole(array):
            self.warn(f"{array.name} is not stored at the size that it declares, so it is damaged or incomplete")
        for code, name in _filters(array).items():
            if unpacked_here or self._h5py.h5z.filter_avail(code):
                continue
            if code == ECF:
                raise self.error(f"{array.name} is packed with ECF, but not as Metavision's events; open the RAW file")
            remedy = "install hdf5plugin, or put that in HDF5_PLUGIN_PATH"
            raise self.error(f"it needs the compression filter {code} ({name}); {remedy}")

    def _attributes(self) -> dict[str, Any]:
        holders = {"", *self.arrays, *(path.rpartition("/")[0] for path in self.arrays)}
        found = ((path, *item) for path in holders for item in self._root[path or "/"].attrs.items())
        return {f"{path}/{key}".lstrip("/"): np.asarray(value) for path, key, value in found if np.size(value) == 1}

    def _offset(self, layout: Layout) -> Offset:
        """It may also be an attribute: of one of the columns, of their group, or of the file."""
        if (offset := super()._offset(layout)).value:
            return offset
        columns = [array for array in layout.arrays if isinstance(array, self._h5py.Dataset)]
        group = self._root[self.stream or "/"]
        for holder in (*columns, group, group.parent, self._root):
            named = {name: np.asarray(holder.attrs[name]) for name in OFFSET_UNITS if name in holder.attrs}
            if (offset := offset_beside(named, "")).value:
                break
        return offset

    def _stated_size(self) -> tuple[int, int] | None:
        for holder in (self._root[self.stream or "/"], self._root):
            if sides := re.search(r"(\d+)x(\d+)", str(holder.attrs.get("geometry", ""))):
                return self.checked_size(int(sides[1]), int(sides[2]))
            if "width" in holder.attrs and "height" in holder.attrs:
                return self.checked_size(*(int(np.asarray(holder.attrs[side]).item()) for side in ("width", "height")))
        return super()._stated_size()

    def _open(self) -> None:
        super()._open()
        self._triggers = np.empty(0, np.int64)
        with self.library_errors("HDF5 file"):
            if (edges := self.arrays.get("EXT_TRIGGER/events")) is None or not len(edges):
                return
            self._check(edges)
            rising = edges[:MOST_TRIGGERS][edges[:MOST_TRIGGERS]["p"] > 0]
            if len(inputs := np.unique(rising["id"])) > 1:
                self.warn(f"of {len(inputs)} trigger inputs, only input {rising['id'][0]} is taken")
            self._triggers = self.events.ticks(rising["t"][rising["id"] == rising["id"][:1].sum()])
            self.info = replace(self.info, has_triggers=True)

    def _read(self) -> Iterator[EventBatch]:
        pending = self._triggers
        for batch in super()._read():
            due = int(pending.searchsorted(batch.t[-1], "right")) if len(batch) else 0
            yield replace(batch, triggers=tuple(pending[:due].tolist()))
            pending = pending[due:]
        yield EventBatch.of(triggers=tuple(pending.tolist()))


def _filters(array: Any) -> dict[int, str]:
    """The name of each, by its code."""
    properties = array.id.get_create_plist()
    found = map(properties.get_filter, range(properties.get_nfilters()))
    return {code: name.decode("latin-1")[:60] for code, _, _, name in found}


def _is_stored_whole(array: Any) -> bool:
    """HDF5 reads a missing chunk as zeros, and passes over what lies beyond the declared shape."""
    if array.chunks:
        return bool(array.id.get_num_chunks() == prod(-(-n // step) for n, step in zip(array.shape, array.chunks)))
    return bool(array.dtype.hasobject or array.id.get_storage_size() == array.nbytes)
