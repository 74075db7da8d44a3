"""A hook: a robot wanders until it holds the sources' opinion, 1, and then stands still."""


def drive(opinion: "int | None") -> "tuple[bool, bool] | None":
    return (False, False) if opinion == 1 else None
