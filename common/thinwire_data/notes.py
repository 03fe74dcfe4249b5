"""Text for the user that may quote a site's data."""

from typing import Self

from thinwire_common.mentions import Wording, marked


class Quoting(Wording):
    """A note or a fault that quotes cells or row labels, with a second form that does not."""

    discreet: str

    def __new__(cls, text: str, discreet: str = "") -> Self:
        self = super().__new__(cls, text)
        self.discreet = Wording(discreet)
        return self


def discreet(text: str) -> str:
    """The form that may leave the site. It still names files, lines and columns."""
    return text.discreet if isinstance(text, Quoting) else text


def about(origin: str, text: str) -> Quoting:
    return Quoting(f"{origin}: {marked(text)}", f"{origin}: {marked(discreet(text))}")


def followed_by(text: str, more: str) -> Quoting:
    return Quoting(marked(text) + more, marked(discreet(text)) + more)
