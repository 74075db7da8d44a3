"""Views of a running swarm: on the terminal, and on a page in a browser."""
