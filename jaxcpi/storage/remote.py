"""An object or a prefix in a bucket, with as much of ``pathlib`` as whole objects allow."""

import io
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

from jaxcpi.storage.bucket import connect

# A request has 30 seconds, so none may be large.
_RANGE = 16 << 20
_PART = 8 << 20
_MOST_PARTS = 9_000
# S3 refuses to copy over 5 GB in one request, and a much smaller copy may already take too long.
_LARGEST_COPY = 256 << 20

_T = TypeVar("_T")


@dataclass(frozen=True, order=True)
class Remote:
    """It has no ``__fspath__``, so that code which knows only disks fails rather than making a folder named ``gs:``."""

    scheme: str
    bucket: str
    key: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.key}".removesuffix("/")

    def __truediv__(self, name: str) -> "Remote":
        return replace(self, key=f"{self.key}/{name}" if self.key else name)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "Remote":
        return replace(self, key=self.key.rpartition("/")[0])

    def is_file(self) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.key and self._ask(lambda store: store.head(self.key)))
        return False

    def names(self) -> list[str]:
        """What lies directly below this prefix."""
        found = self._ask(lambda store: store.list_with_delimiter(self.key))
        return sorted(self._below([*found["common_prefixes"], *(each["path"] for each in found["objects"])]).values())

    def listing(self) -> dict[str, float]:
        """All objects below this prefix, and when each was written by the server's clock."""
        found = self._ask(lambda store: store.list(self.key).collect())
        times = {each["path"]: each["last_modified"].timestamp() for each in found}
        return {name: times[key] for key, name in self._below(list(times)).items()}

    def open(self, mode: str = "rb", buffering: int = _PART) -> IO[bytes]:
        if mode != "rb":
            raise ValueError("An object is written whole.")
        if not self.key:
            raise FileNotFoundError(str(self))
        return io.BufferedReader(_Ranges(self, self._ask(lambda store: store.head(self.key))), buffering)

    def read_bytes(self) -> bytes:
        with self.open(buffering=1) as file:
            return file.read()

    def read_text(self, encoding: str) -> str:
        return self.read_bytes().decode(encoding)

    def copy_to(self, path: Path) -> None:
        with self.open() as source, path.open("wb") as target:
            shutil.copyfileobj(source, target, _RANGE)

    def put(self, content: bytes | Path) -> None:
        """A reader finds the whole object or none of it."""
        size = len(content) if isinstance(content, bytes) else content.stat().st_size
        part = max(_PART, -(-size // _MOST_PARTS))
        self._ask(lambda store: store.put(self.key, content, chunk_size=part, max_concurrency=4))

    def rename(self, target: "Remote") -> None:
        """Copy, and then remove. A large object passes through ``TMPDIR``, since obstore cannot copy one in parts."""
        if self._ask(lambda store: store.head(self.key))["size"] <= _LARGEST_COPY:
            self._ask(lambda store: store.copy(self.key, target.key))
        else:
            with tempfile.TemporaryDirectory(prefix="jaxcpi-") as folder:
                self.copy_to(path := Path(folder, "object"))
                target.put(path)
        self.unlink()

    def unlink(self, missing_ok: bool = True) -> None:
        # After a repeated request, it is missing even if it was there.
        with suppress(FileNotFoundError):
            self._ask(lambda store: store.delete(self.key))

    def _below(self, keys: list[str]) -> dict[str, str]:
        # A folder that was made in a cloud's console is an empty object with the prefix's own name.
        return {key: key[len(self.key) :].lstrip("/") for key in keys if key.rstrip("/") != self.key}

    def _ask(self, request: Callable[[Any], _T]) -> _T:
        return connect(self.scheme, self.bucket).ask(self, request)


class _Ranges(io.RawIOBase):
    """One version of an object, fetched only as far as it is read."""

    def __init__(self, place: Remote, about: dict[str, Any]) -> None:
        self._place, self._size, self._at = place, about["size"], 0
        self._version = {"if_match": about["e_tag"]} if about["e_tag"] else {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._next(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._next(_RANGE) or None, None))

    def _next(self, most: int) -> memoryview:
        stop = min(self._at + min(most, _RANGE), self._size)
        if stop <= self._at:
            return memoryview(b"")
        options = {"range": (self._at, stop), **self._version}
        data = memoryview(self._place._ask(lambda store: store.get(self._place.key, options=options).bytes()))
        self._at += len(data)
        return data
