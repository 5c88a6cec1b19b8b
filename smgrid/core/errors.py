"""The one error type for what a user can cause and mend."""


class SmgridError(Exception):
    """Bad input or settings. The message gives the file or variable, the cause and the remedy."""


class PassingError(SmgridError):
    """The cause lies with a disk, a network or a cluster, so the same call may yet succeed."""
