"""The type of the errors that are the user's to fix."""


class UserError(ValueError):
    """The input, a setting or the state of things is wrong, and the message says how.

    A command prints it as one line, as it does an error from the operating system or the service. Any other exception
    is a bug, and gets a traceback. This is a ValueError because programs that use the library catch that.
    """
