"""Keeps text from users or the air from acting on a terminal."""


def printable(text: str) -> str:
    """`text` with control and format characters spelt out as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
