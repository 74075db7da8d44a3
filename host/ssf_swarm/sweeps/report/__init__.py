"""A sweep's figures and its page."""
