"""Bytes from the bits of a serial line."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofri_hw.fri.keyed.serial import Frame, Receiver
from neurofri_hw.scanning.keyed import frame_of

TEXT = b"The quick brown fox jumps over the lazy dog, and then it does so again."
frames = st.builds(Frame, st.integers(5, 8), st.sampled_from("NEO"), st.integers(1, 2), st.booleans())


def line(data, frame, pause=30):
    return "1" * pause + "".join(map(frame.bits_of, data))


@pytest.mark.parametrize(
    ("frame", "bits"),
    [
        (Frame.named("8N1"), "0 10000110 1"),
        (Frame.named("7E2"), "0 1000011 1 11"),
        (Frame.named("7o1", True), "0 1100001 0 1"),
    ],
)
def test_the_letter_a_on_the_wire(frame, bits):
    assert frame.bits_of(ord("a")) == bits.replace(" ", "")


@given(frames, st.binary(max_size=20), st.integers(0, 200))
def test_any_bytes_come_back_however_the_bits_are_cut(frame, data, cut):
    bits, receiver = line(data, frame, pause=60), Receiver(frame)
    assert receiver.bytes_of(bits[:cut]) + receiver.bytes_of(bits[cut:]) == [byte % 2**frame.data_bits for byte in data]


@pytest.mark.parametrize("name", ["8N1", "7E2"])
def test_a_line_that_is_joined_inside_a_frame_gives_no_wrong_byte(name):
    frame = Frame.named(name)
    for start in range(1, 60):
        read = Receiver(frame).bytes_of(line(TEXT, frame, pause=0)[start:])
        whole = bytes(byte for byte in read if byte is not None)
        assert TEXT.endswith(whole) and len(whole) > len(TEXT) / 2


@pytest.mark.parametrize(("place", "bit"), [(3, "?"), (3, "flipped"), (8, "flipped"), (10, "0")])
def test_a_doubtful_bit_or_a_wrong_parity_or_stop_bit_spoils_only_its_byte(place, bit):
    frame = Frame.named("7E2")
    bits, at = list(line(TEXT, frame)), 30 + 20 * (frame.length + 1) + place
    bits[at] = str(1 - int(bits[at])) if bit == "flipped" else bit
    read = Receiver(frame).bytes_of("".join(bits))
    assert read[:21] == [*TEXT[:20], None] and bytes(read[-45:]) == TEXT[-45:]
    assert all(byte in (None, true) for byte, true in zip(read, TEXT, strict=True))


def test_a_light_that_goes_out_is_no_run_of_bytes():
    frame = Frame.named("8N1")
    read = Receiver(frame).bytes_of(line(b"ab", frame) + "0" * 500 + line(b"cd", frame))
    assert read[:2] + read[-2:] == list(b"abcd") and set(read[2:-2]) <= {None} and len(read) <= 6


@pytest.mark.parametrize("frame", [Frame.named("8N1"), Frame.named("8E1"), Frame.named("7E2", True)], ids=str)
def test_the_framing_of_a_text_is_found(frame):
    assert frame_of(line(TEXT, frame, pause=0)) == frame


def test_random_bits_have_no_framing():
    for seed in range(5):
        assert frame_of("".join(np.random.default_rng(seed).choice(["0", "1"], 1000))) is None
