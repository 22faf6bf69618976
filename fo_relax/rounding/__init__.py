"""From a relaxed point to feasible ones."""
