"""From what the user wrote to the options of a run."""
