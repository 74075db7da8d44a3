"""Reading, checking and running the text of a protocol file."""
