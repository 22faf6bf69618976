"""The exceptions and the warning that the package raises."""


class InputError(ValueError):
    """The data, a file or an option cannot be used. The message names the cause."""


class UnavailableError(RuntimeError):
    """A device, optional package or licence that was asked for is not there."""


class DataWarning(UserWarning):
    """The input is usable, but probably not what was meant."""
