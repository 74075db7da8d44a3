"""The live views of a command: always the terminal's, and with `--web` a page too."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from typer.core import TyperCommand

from .output import live, say

if TYPE_CHECKING:
    from ssf_swarm.live.server import LivePage
    from ssf_swarm.live.terminal import LiveView
    from ssf_swarm.snapshot import Snapshot


@dataclass(frozen=True)
class Views:
    each: "list[LiveView | LivePage]"

    def progress(self, task: str, done: float, total: float) -> None:
        for view in self.each:
            view.progress(task, done, total)

    def show(self, snapshot: "Snapshot") -> None:
        for view in self.each:
            view.show(snapshot)

    def conclude(self, *lines: str) -> None:
        """Set the lines that the page is to end with. The command prints its own."""
        for page in self.each[:-1]:
            cast("LivePage", page).result = list(lines)

    def show_on_the_page(self, snapshot: "Snapshot") -> None:
        for view in self.each[:-1]:
            view.show(snapshot)


@contextmanager
def views(
    web: int | None, terminal: "LiveView | None" = None, only_watches: bool = False
) -> Iterator[Views]:
    with ExitStack() as stack:
        pages: list[Any] = []
        if web is not None:
            from ssf_swarm.live.server import LivePage

            pages.append(page := stack.enter_context(LivePage(web, only_watches)))
            say(f"Live page: {page.address}")
        yield Views([*pages, stack.enter_context(terminal or live())])


class WithOptionalPort(TyperCommand):
    """Allows `--web` with no port after it, which Typer cannot express."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        pairs = zip(args, [*args[1:], ""], strict=False)
        bare = [
            word + ("=0" if word == "--web" and not then.isdecimal() else "")
            for word, then in pairs
        ]
        return super().parse_args(ctx, bare)
