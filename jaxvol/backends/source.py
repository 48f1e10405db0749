"""The digest of jaxvol's own code, under which a program may be found without tracing it."""

import hashlib
import os
import sys
import threading
from collections.abc import Iterator

import jaxvol

Listing = list[tuple[str, int, int]]
"""Each file's path, its size, and when it last changed."""


class Source:
    """Modules are imported when first used, so the files are listed again after any import."""

    def __init__(self, folder: str, imported_at: float) -> None:
        self._folder, self._imported_at = folder, imported_at
        self._lock, self._modules = threading.Lock(), 0
        self._listing: Listing | None = None
        self._digest: str | None = None

    def digest(self) -> str | None:
        """None once the files may differ from the code that this process runs."""
        with self._lock:
            modules = sum(name.startswith("jaxvol.") for name in list(sys.modules))
            if self._listing is None or (self._digest and modules != self._modules):
                self._modules = modules
                try:
                    self._digest = self._checked()
                except OSError:
                    self._listing, self._digest = [], None
            return self._digest

    def _checked(self) -> str | None:
        listing = sorted(_files(self._folder))
        if self._listing is not None:
            return self._digest if listing == self._listing else None
        self._listing = listing
        if not listing or max(changed for _, _, changed in listing) > 1e9 * self._imported_at:
            return None
        digest = hashlib.sha256()
        for path, _, _ in listing:
            with open(path, "rb") as file:
                digest.update(file.read())
        return digest.hexdigest()


def _files(folder: str) -> Iterator[tuple[str, int, int]]:
    for entry in os.scandir(folder):
        if entry.name.endswith(".py"):
            status = entry.stat()
            # On Windows st_ctime is the time of creation, and elsewhere a copy may keep st_mtime.
            yield entry.path, status.st_size, max(status.st_mtime_ns, status.st_ctime_ns)
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _files(entry.path)


digest = Source(os.path.dirname(jaxvol.__file__), jaxvol._imported_at).digest
