"""Seeded slips of the hand, for fuzzing the readers of text files."""

import numpy as np

_SIGNS = [*"0123456789 .,:;-+#=()[]{}'\"\n\te*&!|\u00e9", "nan", "inf", "1e999"]


def damaged(text, number, seed=0):
    """Yield texts with a character lost, added or changed, a line moved, or no end."""
    rng = np.random.default_rng(seed)
    for _ in range(number):
        at, sign = rng.integers(len(text)), rng.choice(_SIGNS)
        lines = text.splitlines(keepends=True)
        line = lines.pop(rng.integers(len(lines)))
        without = "".join(lines)
        lines.insert(rng.integers(len(lines) + 1), line)
        choices = [
            text[:at] + text[at + 1 :],
            text[:at] + sign + text[at:],
            text[:at] + sign + text[at + 1 :],
            text[:at],
            without,
            "".join(lines),
        ]
        yield choices[rng.choice(6, p=[0.2, 0.3, 0.3, 0.1, 0.05, 0.05])]
