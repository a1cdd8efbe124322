"""The problems for experiments whose own test set could not be obtained."""

from benchmarks.problems import sized
from benchmarks.problems.cutest import Problem

SIZE = 1_200  # the smallest of Yuan and Hu's
NAMES = (
    *("EDENSCH", "ENGVAL1", "SROSENBR", "ARWHEAD", "BDQRTIC", "COSINE", "DIXMAANB", "DIXMAANE"),
    *("DQDRTIC", "BROYDN7D", "LIARWHD", "POWER", "DQRTIC", "WOODS"),
)


def problems(quick: bool) -> list[Problem]:
    """Fourteen CUTEst problems, or three."""
    return [sized.at_size(name, SIZE) for name in (NAMES[:3] if quick else NAMES)]
