"""Users' text in a form that is safe to show, or to put on one line of a file."""


def printable(line: str) -> str:
    """The text with line breaks and other control characters escaped, so that it cannot drive a terminal either."""
    return "".join(letter if letter.isprintable() else _escaped(letter) for letter in line)


def _escaped(letter: str) -> str:
    return letter.encode("unicode_escape").decode()
