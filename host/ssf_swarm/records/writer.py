"""Writing a record: the header once, and then the journal an entry at a time."""

from pathlib import Path

from ssf_swarm.config.files import homes_of
from ssf_swarm.files.output import Journal, check_unused, write_text

from .header import HEADER, Header
from .journal import JOURNAL, Entry
from .reader import assemble, load_record
from .record import Record


class Recorder:
    """Writes a record to `folder`, or to memory if that is None. `resume` appends to a record."""

    def __init__(self, header: Header, folder: Path | None, *, resume: bool = False) -> None:
        self.header = header
        self._folder = folder
        self._entries: list[Entry] = []
        if folder and not resume:
            check_unused(folder)
            write_text(folder / HEADER, header.model_dump_json())
            header.plan.calibration.save(folder)
            if trace := header.files.get("trace"):  # The header itself holds all other files.
                trace.copy_to(homes_of(folder)[-1])
        self._journal = Journal(folder / JOURNAL) if folder else None

    def add(self, entry: Entry) -> None:
        if self._journal:
            self._journal.append(entry.as_line())
        else:
            self._entries.append(entry)

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def record(self) -> Record:
        record = load_record(self._folder) if self._folder else assemble(self.header, self._entries)
        record.trusted = True
        return record
