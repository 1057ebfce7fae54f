"""How arguments are refused."""


def require(owner: object, holds: bool, name: str, expected: str, value: object) -> None:
    """Refuses an argument unless ``holds``. ``owner`` is the object that takes it, a function's name, or None."""
    if not holds:
        prefix = "" if owner is None else f"{owner if isinstance(owner, str) else type(owner).__name__}: "
        raise ValueError(f"{prefix}{name} must be {expected}, but it is {value}.")
