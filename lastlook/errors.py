"""The errors that a user can cause. Each message names the cause and the fix."""


class LastlookError(ValueError):
    """Base of every error that is the input's fault. The command line prints it and exits 1."""


class ConfigError(LastlookError):
    """A config cannot be read, or holds a wrong key or value."""


class SolveError(LastlookError):
    """A model has no solution that could be verified."""


class TableError(LastlookError):
    """A table file is missing, damaged or of a newer format."""


class LogError(LastlookError):
    """A log cannot be read, or contradicts itself or another."""


class RequestError(LastlookError):
    """A quote or a decision was asked for with a wrong value in `field`."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field = field
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}"


class UnavailableError(LastlookError):
    """Something that a request needs is out of order. A server answers it with a 503."""
