"""A run's stored record: its header and journal, and the code that writes and reads them."""
