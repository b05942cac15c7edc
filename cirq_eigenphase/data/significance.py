"""How many standard errors make a value stand out of the noise."""

import enum


class Significance(float, enum.Enum):
    """The more values are looked at, or the graver the conclusion, the higher the bar."""

    LIKELY = 3.5  # enough to list a term: 1 in 2,000 by chance
    CLEAR = 4.5  # enough among a whole chip's thousands of terms or gaps
    BEYOND_DOUBT = 6.0  # enough to contradict the user, even if the error bars are a third short


def is_significant(value: float, standard_error: float, level: Significance) -> bool:
    return abs(value) > level * standard_error
