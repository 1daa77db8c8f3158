"""What the package raises. A decorated function raises none of these."""


class Error(Exception):
    """The work failed, or nothing matched. The message names the cause and the remedy."""


class UsageError(Error):
    """An argument, a CEL expression or the pipeline file is wrong."""
