"""Where and when to search: the best visits for a budget, or the best places for stations."""
