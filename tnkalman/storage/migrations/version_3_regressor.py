"""A regressor and a river adapter, from format version 3 to version 4."""

from tnkalman.storage.migrations import Record


def regressor(record: Record) -> Record:
    return record


def river(record: Record) -> Record:
    return record
