"""The errors a user can cause. Each message names the cause and the remedy."""


class NeurofriError(Exception):
    """Base of every error that is the input's or the device's fault, not a bug."""


class RigError(NeurofriError):
    """A rig, calibration or option is wrong, or does not suit the source."""


class RecordingError(NeurofriError):
    """A file cannot be read or written."""


class DeviceError(NeurofriError):
    """A camera, board or server is absent, refuses, or went away."""


class NotEvents(RecordingError):
    """What was read is no list of events. It may be a sampled trace."""
