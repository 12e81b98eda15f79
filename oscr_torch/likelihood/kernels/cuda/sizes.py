"""What the compiler and the launcher agree on."""

LANES = 32
RUNS_PER_TEAM = 4
"""With fewer, many teams would stand idle while the last runs end."""


def teams_per_processor(kernel: str, capability: tuple[int, int]) -> int:
    """How many teams of the kernel of this name run at once on a multiprocessor.

    With 16 a lane has 128 registers, which are too few before the H100. The loops over pairs of states need more again.
    """
    teams = 16 if capability >= (9, 0) else 12
    return teams - 4 if kernel == "forward_backward" else teams
