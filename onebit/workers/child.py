"""A local worker process. It ends when its standard input closes, however its parent dies."""

import os
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

from onebit.workers.task import perform


def main() -> None:
    """Take the packed work, then answer each item with (result, exception)."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.dup2(2, 1)  # what a user's own method prints must not mix with the parent's results
    with suppress(EOFError, OSError), Connection(int(sys.argv[1])) as parent:
        packed = parent.recv()
        while True:
            item = parent.recv()
            try:
                parent.send((perform(packed, item), None))
            except Exception as error:
                parent.send((None, error))


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    main()
