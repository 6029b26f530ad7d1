"""The vector format, if any, in which a command saves its figures beside their PNGs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchsr.core.errors import UserError

VECTOR: ContextVar[str | None] = ContextVar("vector", default=None)


def checked_format(form: str | None) -> str | None:
    """Return ``svg``, ``pdf`` or None. Where nothing is chosen, the choice of an enclosing command holds."""
    chosen = VECTOR.get() if form is None else str(form).lower().lstrip(".")
    if chosen not in (None, "png", "svg", "pdf"):
        raise UserError(f"--figures {form} is not known. It is svg, pdf or png.")
    return None if chosen == "png" else chosen


@contextmanager
def saving_as(form: str | None) -> Iterator[None]:
    token = VECTOR.set(form)
    try:
        yield
    finally:
        VECTOR.reset(token)
