"""Plays the hardware. It shares no code with the decoder, so it cannot share its mistakes."""

from pathlib import Path

IMAGE = Path(__file__).parent / "firmware" / "atmega328p.hex"
