"""A baseline: copy one sample. That is `majority` with m = 1."""

from ssf_swarm.errors import InputError

from .majority import Majority


class Voter(Majority):
    name = "voter"

    def settle_m(self, m: int | None) -> int:
        if m not in (None, 1):
            raise InputError(
                f"voter copies one sample, so its m is 1, not {m:,}. "
                "Leave out --m, or use --protocol majority."
            )
        return 1


PROTOCOL = Voter()
