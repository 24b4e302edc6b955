"""The errors and warnings that are meant for the user."""


class InputError(ValueError):
    """Bad input or settings. The message names the file, the cause and the remedy."""


class EmbeddingWarning(UserWarning):
    """The embedding was made, but there is a reason to read it with care."""
