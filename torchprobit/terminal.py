"""Text from a user's table, made safe to print."""

import re

#: Escape sequences, the other control characters that are no white space, and the marks that reverse a line.
CONTROLS = re.compile(
    r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)"
    r"|[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\u202a-\u202e\u2066-\u2069]"
)


def printable(text: str) -> str:
    """Remove the control codes with which a label could colour, move or rewrite what a terminal shows."""
    return CONTROLS.sub("", text)
