"""`ssf doctor`: settles, on the user's own boards, the assumptions that a program can."""
