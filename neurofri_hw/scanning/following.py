"""`--all`: a decoder for each source that a scan finds, at the start or later."""

from collections.abc import Callable, Iterator

from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import SourceInfo
from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.problem import Method
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.scanning.lights import MOST_SOURCES, Found, is_another
from neurofri_hw.scanning.search import Search, Sighting
from neurofri_hw.scanning.suggest import suggest_each
from neurofri_hw.stream.several import SeveralLights
from neurofri_hw.stream.windows import Decoded


def all_followed(search: Search, info: SourceInfo, method: Method, tell: Callable[[str], None]) -> Iterator[Decoded]:
    """The search has found its first sources. If the stream fails, what it had delivered is decoded first."""
    several, followed, lookout = SeveralLights(), list[Found](), search.lookout

    def take_up(sighting: Sighting, is_late: bool) -> None:
        new = [one for one in sighting.sources if all(is_another(one, known) for known in followed)]
        new = new[: MOST_SOURCES - len(followed)]
        for one, chosen in zip(new, suggest_each(new, sighting.events, info) if new else ()):
            if chosen.share or not is_late:
                followed.append(one)
                tell(f"a scan chose {chosen.summary}; it {search.extent}")
                missed = lookout.held(sighting.steps) if is_late else ()
                several.add(one.source.region, decoder_for(chosen.rig, info, method), missed)

    def look(final: bool) -> None:
        lamps = tuple(one.source.region for one in followed if one.kind == "lamp")
        with one_blas_thread():
            take_up(lookout.look(lamps, final, thorough=True), is_late=True)

    def windows() -> Iterator[Decoded]:
        try:
            for batch in search.replay():
                yield from several.feed(batch)
            for part, completes in search.parts():
                yield from several.feed(part)
                if completes:
                    look(final=False)
            look(final=True)
        except NeurofriError:
            yield from several.finish()
            raise
        yield from several.finish()

    take_up(search.sighting, is_late=False)
    return windows()
