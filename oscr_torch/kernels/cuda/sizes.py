"""What the compiler and the launcher agree on."""

LANES = 32
TEAMS_PER_PROCESSOR = 16
"""So many run at once on each of a GPU's multiprocessors, which allows 128 registers a lane."""
RUNS_PER_TEAM = 4
"""With fewer, many teams would stand idle while the last runs end."""
