"""From a file or a string to a whole job: one pipeline for every kind of board."""
