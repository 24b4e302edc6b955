"""The errors and warnings that are meant for the user."""


class InputError(ValueError):
    """Bad input or settings. The message names the file, the cause and the remedy."""


class RunFault(InputError):
    """A file system or a cluster failed in mid-run. Finished work is kept, and the same command goes on.

    It is an InputError only because programs catch that for a stack that cannot be read.
    """


class TooFewParticles(InputError):
    """A result has nothing large enough for what was asked of it."""

    def __init__(self, folder: object, reason: str) -> None:
        super().__init__(folder, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.reason} Nothing was written."


class EmbeddingWarning(UserWarning):
    """The embedding was made, but there is a reason to read it with care."""


def exit_status(error: Exception) -> int:
    """2 for bad input, and 1 for a failure that the same command may get past."""
    return 2 if isinstance(error, InputError) and not isinstance(error, RunFault) else 1
