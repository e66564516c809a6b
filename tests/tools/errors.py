"""The one failure that callers are expected to report."""


class ToolError(Exception):
    """A program could not be installed, started or used. The message is meant for the user."""
