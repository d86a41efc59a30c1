"""Time steppers, each in its own file, and the names by which the library's own are asked for."""

from .base import Stepper
from .explicit import Explicit
from .exponential import Exponential
from .milstein import Milstein
from .semi_implicit import SemiImplicit

STEPPERS: dict[str, Stepper] = {
    stepper._name: stepper for stepper in (SemiImplicit(), Explicit(), Exponential(), Milstein())
}


def as_stepper(stepper: str | Stepper) -> Stepper:
    """The stepper itself, or the library's stepper of this name."""
    if isinstance(stepper, Stepper):
        return stepper
    if isinstance(stepper, type) and issubclass(stepper, Stepper):
        raise TypeError(f"stepper must be an instance, not a class. Pass stepper={stepper.__name__}().")
    if stepper not in tuple(STEPPERS):
        raise ValueError(
            f"Unknown stepper {stepper!r}. Use one of {', '.join(map(repr, STEPPERS))}, or a subclass of Stepper."
        )
    return STEPPERS[stepper]
