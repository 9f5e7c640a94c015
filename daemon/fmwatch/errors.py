"""One exception tree. Each message is a single line that names the cause, fit to show a user."""


class FmwatchError(Exception):
    """Anything that the user can mend."""


class ConfigError(FmwatchError):
    """A setting or a settings file is wrong."""


class SourceError(FmwatchError):
    """The receiver is absent, stalled or refused a command."""


class RecordingError(SourceError):
    """A recording cannot be read as IQ samples."""
