"""The errors that Berthsight raises on purpose."""


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the thing, the cause and, where known, the cure."""
