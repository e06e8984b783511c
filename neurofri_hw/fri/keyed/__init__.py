"""A keyed light on a bit clock: its rate, its channel, its bits and its bytes."""
