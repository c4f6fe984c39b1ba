"""The one error that is the user's to fix."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out. Commands exit with 2."""
