"""`ssf doctor`: tests, on the user's own boards, what ssf-swarm assumes about the hardware."""
