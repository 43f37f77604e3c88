"""A NARX, from format version 3 to version 4."""

from tnkalman.storage.migrations import Record


def narx(record: Record) -> Record:
    return record
