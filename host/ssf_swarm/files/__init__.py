"""File input and output: tolerant readers for users' files, and writers that lose no data."""
