"""Users' text in a form that is safe to show, or to put on one line of a file."""


def printable(line: str) -> str:
    """The text with line breaks and other control characters escaped, so that it cannot drive a terminal either."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in line)
