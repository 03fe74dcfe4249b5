"""Numbers and users' text, as they are shown."""

from thinwire_common.mentions import Wording


def printable(text: str) -> str:
    """Control characters would act on the terminal, or forge a line."""
    plain = Wording(text)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in plain)


def degrees(angle: float) -> str:
    shown = "<0.001" if angle < 0.001 else f"{angle:.0f}" if angle >= 9.95 else f"{angle:.2g}"
    return f"{shown}\N{DEGREE SIGN}"


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.3g} TB"
