"""A ROS bag as a source: choosing its topic, and turning its messages into batches and its losses into gaps."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from neurofri_hw.core.events import MICROSECONDS, EventBatch, Gap, SourceInfo
from neurofri_hw.recordings.file_source import FileSource, ReadOptions
from neurofri_hw.recordings.prophesee.files import UNKNOWN_SIZE
from neurofri_hw.recordings.ros.layout import METADATA, is_metadata, unlisted_parts
from neurofri_hw.recordings.ros.messages import NANOSECONDS, Message, holds_events
from neurofri_hw.recordings.ros.parts import Parts

COUNTER_SPAN = 1 << 32  # ROS 1's counter wraps here, and drivers copy it into EventPacket's wider one
TRIGGER_INPUTS = 16  # EVT 3 gives an input's number in four bits
LOST = "ROS messages were lost"


class _Loss(NamedTuple):
    restarted: bool = False  # the publisher began its count again


class Bag(FileSource):
    """`path` is a bag's folder, its metadata.yaml, or one file of messages."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._named = path
        self._complete_until: int | None = None  # where a gap would begin
        self._gap_is_open = False
        if path.is_dir():
            path = path / METADATA if os.path.isfile(path / METADATA) else min(unlisted_parts(path).values())
        super().__init__(path, options)

    def _open(self) -> None:
        self.path = self._named
        self._parts = Parts(self, is_metadata(self.read_at(0, 1 << 12)))
        topics = self._parts.topics()
        self._names = sorted({name for name, message_type in topics if holds_events(message_type)})
        if not self._names:
            known = ", ".join(sorted({name for name, _ in topics}))[:200] or "none"
            cause = f"no topic holds events of dvs_msgs or event_camera_msgs; its topics are {known}"
            raise self._parts.damage or self.error(cause)
        self._topic, self._trigger_input = self._choice()
        messages: Any = self._with_losses(self._parts.messages(self._topic))
        self.resources.enter_context(closing(messages))
        first = self._first_with_events(messages)
        if first.events is None and first.encoding != "evt3":
            raise self.error(f"its events are encoded as {first.encoding[:40]}; only evt3, mono and dvs_msgs are read")
        if first.events is not None and self._trigger_input is not None:
            raise self.error(f"--stream {self.options.stream}: the topic {self._topic} has no triggers; name it alone")
        self._messages, self._encoding = chain([first], messages), first.encoding
        rate = NANOSECONDS if first.events and (first.events.t % (NANOSECONDS // MICROSECONDS)).any() else MICROSECONDS
        sized = bool(first.width and first.height)
        size = self.checked_size(first.width, first.height) if sized else UNKNOWN_SIZE
        form = self._parts.form
        self.info = SourceInfo(str(self.path), form, None, *size, rate, sized, has_triggers=first.events is None)

    def _first_with_events(self, messages: Iterator[Message | _Loss]) -> Message:
        for one in messages:
            if isinstance(one, _Loss):
                self._gap_is_open = True
            elif one.data or one.events:
                return one
        cause = "; ".join([f"the topic {self._topic} has no events", *self.warnings[:1]])
        raise self._parts.damage or self.error(f"{cause}; record or copy it again")

    def _choice(self) -> tuple[str, int | None]:
        """--stream gives a topic, a trigger input's number, or both as TOPIC:NUMBER. No topic's name has a colon."""
        stream = self.options.stream or ""
        both = re.fullmatch(r"(?:(.*):)?([0-9]{1,9})", stream)
        if not both or (both[1] is None and not self._means_an_input(stream)):
            return self.chosen_stream(self._names), None
        if int(both[2]) >= TRIGGER_INPUTS:
            raise self.error(
                f"--stream {stream}: a trigger input's number is below {TRIGGER_INPUTS}; give a topic or one"
            )
        return self.chosen_stream(self._names, both[1] or ""), int(both[2])

    def _means_an_input(self, number: str) -> bool:
        """A bare number may be a part of a topic's name, as in /cam1/events."""
        return len(self._names) == 1 and number not in self._names[0]

    def _stream_for(self, trigger_input: int) -> str:
        return f"{trigger_input}" if self._means_an_input(str(trigger_input)) else f"{self._topic}:{trigger_input}"

    def _with_losses(self, messages: Iterable[Message | None]) -> Iterator[Message | _Loss]:
        """Of a message's counters, the first that moves is believed: many publishers leave one at zero."""
        previous: tuple[int, ...] = ()
        for message in messages:
            if message is None:
                yield _Loss()
                continue
            steps = ((new - old) % COUNTER_SPAN for new, old in zip(message.counters, previous))
            step, previous = next(filter(None, steps), 1), message.counters
            if step > COUNTER_SPAN // 2:
                self.warn(
                    "the messages' sequence number went back, as when a driver restarts; those places are gaps", 1
                )
                yield _Loss(restarted=True)
            elif step > 1:
                self.warn("messages were lost, as their sequence numbers show; their windows are gaps", step - 1)
                yield _Loss()
            yield message

    @property
    def progress(self) -> float | None:
        return self._parts.progress

    def _read(self) -> Iterator[EventBatch]:
        yield from self._words() if self.info.has_triggers else self._lists()
        if self._gap_is_open and self._complete_until is not None:
            yield EventBatch.of(gaps=(Gap(self._complete_until, self._complete_until, LOST),))

    def _readable(self) -> Iterator[Message | _Loss]:
        for one in self._messages:
            if isinstance(one, _Loss) or one.encoding == self._encoding:
                yield one
            elif one.data or one.events:
                self.warn("messages in another encoding than the topic's first were left out, and are gaps", 1)
                yield _Loss()

    def _marked(self, batch: EventBatch, doubtful_until: int | None = None) -> EventBatch:
        """An open gap ends at the first event whose time is sure."""
        if not len(batch):
            return batch
        first, earlier, self._complete_until = int(batch.t[0]), self._complete_until, int(batch.t[-1])
        if not self._gap_is_open:
            return batch
        self._gap_is_open = False
        start = first if earlier is None else min(earlier, first)
        end = first if doubtful_until is None else max(first, doubtful_until)
        return replace(batch, gaps=(Gap(start, end, LOST), *batch.gaps))

    def _lists(self) -> Iterator[EventBatch]:
        tick = NANOSECONDS // self.info.ticks_per_second
        for one in self._readable():
            if isinstance(one, _Loss):
                self._gap_is_open = True
            elif one.events:
                yield self._marked(replace(one.events, t=(one.events.t + tick // 2) // tick))

    def _words(self) -> Iterator[EventBatch]:
        from neurofri_hw.recordings.ros.evt3 import Evt3Run, TriggerInput

        triggers = TriggerInput(self._trigger_input, self._stream_for, self.warn)
        run = Evt3Run(self.warn, triggers, None)
        for one in chain(self._readable(), [None]):
            if isinstance(one, Message):
                batches = run.push(one.data, one.stamp_ns // (NANOSECONDS // MICROSECONDS))
            else:
                batches = run.finish()
            for batch in batches:
                yield self._marked(batch, run.inferred_until_us)
            if isinstance(one, _Loss):
                if self._complete_until is not None and not self._gap_is_open:
                    self._complete_until = run.complete_until_us
                run, self._gap_is_open = run.after_loss(one.restarted), True
