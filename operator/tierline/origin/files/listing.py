"""One page of a listing, made by walking folders in key order from where the last page ended.

Nothing that holds data is left out. What cannot be read is listed if it can be named, and otherwise fails the listing.
"""

import os
import stat
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from tierline.origin.files.lookup import ABSENT, examine
from tierline.origin.files.records import Records, derived, records_of
from tierline.origin.files.sorted_entries import SortedNames, entries
from tierline.origin.files.tree import MAX_DEPTH, Folder, Tree, closing_fd, is_link, open_child, split_key
from tierline.s3.limits import MAX_KEY
from tierline.s3.merging import common_prefix
from tierline.store import ObjectInfo, Page
from tierline.store.errors import AccessDenied, InvalidArgument

_LOST_AND_FOUND = "lost+found/"


class Listing:
    def __init__(self, tree: Tree, names: SortedNames, prefix: str, delimiter: str, after: str) -> None:
        self._tree, self._names = tree, names
        self._prefix, self._delimiter, self._after = prefix, delimiter, after
        self._ancestors: list[int] = []

    def page(self, limit: int) -> Page:
        found: list[ObjectInfo | str] = []
        last = None
        with closing(self._everything()) as walk:
            for entry in walk:
                if len(found) == limit:
                    last = self._after
                    break
                found.append(entry)
                self._after = entry if isinstance(entry, str) else entry.key
        objects = [entry for entry in found if not isinstance(entry, str)]
        return Page(objects, [entry for entry in found if isinstance(entry, str)], last)

    def _everything(self) -> Generator[ObjectInfo | str, None, None]:
        base = self._prefix[: self._prefix.rfind("/") + 1]
        try:
            names = split_key(base)[0] if base else ()
        except InvalidArgument:
            return
        with self._tree.folder(()) as folder:
            self._ancestors.append(_identity(folder))
            yield from self._descend(folder, "", names)

    def _descend(self, folder: Folder, base: str, names: tuple[str, ...]) -> Iterator[ObjectInfo | str]:
        if not names:
            yield from self._walk(folder, base)
            return
        with self._entered(folder, f"{base}{names[0]}/", asked_for=True) as child:
            if child:
                yield from self._descend(child, f"{base}{names[0]}/", names[1:])

    def _walk(self, folder: Folder, base: str) -> Iterator[ObjectInfo | str]:
        """The objects and common prefixes in a folder, whose keys all start with `base`."""
        low = self._prefix[len(base) :]
        if self._after.startswith(base):
            name, slash, _ = self._after[len(base) :].partition("/")
            low = max(low, name + slash)
        elif self._after > base:
            return
        with records_of(self._tree, folder) as records:
            if base > self._after and base.startswith(self._prefix):
                yield from (ObjectInfo(base, 0, one.etag, one.mtime_ns / 1e9) for one in records.load("")[:1])
            for name in self._names.starting_at(folder.fd, low):
                key = base + name
                if not key.startswith(self._prefix):
                    return
                if common := common_prefix(key, self._prefix, self._delimiter):
                    if common > self._after and self._holds_a_key(folder, name, key):
                        check_listable(common)
                        yield common
                elif name.endswith("/"):
                    with self._entered(folder, key) as child:
                        if child:
                            yield from self._walk(child, key)
                elif key > self._after and (info := self._object(records, folder, name, key)):
                    check_listable(key)
                    yield info

    def _holds_a_key(self, folder: Folder, name: str, key: str) -> bool:
        """S3 has no empty folders. One that cannot be read may hold any."""
        try:
            if not name.endswith("/"):
                return self._object(None, folder, name, key) is not None
            with self._entered(folder, key) as child:
                if not child:
                    return False
                with closing(entries(child.fd)) as names:
                    if any(self._holds_a_key(child, one, key + one) for one in names):
                        return True
                with records_of(self._tree, child) as records:
                    return bool(records.load(""))
        except (AccessDenied, InvalidArgument):
            return True

    def _object(self, records: Records | None, folder: Folder, name: str, key: str) -> ObjectInfo | None:
        """Without `records`, its ETag is of no use."""
        try:
            status = os.lstat(name, dir_fd=folder.fd)
            record = None
            if stat.S_ISLNK(status.st_mode):
                # If its target is out of reach, the link itself is listed, and reading it names the cause.
                with suppress(AccessDenied, PermissionError):
                    *names, name = self._tree.resolve((*folder.names, name)) or (".",)
                    with self._tree.folder(names) as folder, records_of(self._tree, folder) as records:
                        status, record = examine(records, folder, name)
                    if not stat.S_ISREG(status.st_mode):
                        return None
            elif not stat.S_ISREG(status.st_mode):
                return None
            elif records:
                _, record = examine(records, folder, name, afresh=False)
        except PermissionError:
            raise _closed(key[: key.rfind("/") + 1]) from None
        except OSError as error:
            if error.errno not in ABSENT:
                raise
            return None
        record = record or derived(status)
        return ObjectInfo(key, record.size, record.etag, record.mtime_ns / 1e9)

    @contextmanager
    def _entered(self, parent: Folder, key: str, asked_for: bool = False) -> Iterator[Folder | None]:
        """The folder with that key. None if there is none, or it is its own ancestor, or is listed as a link."""
        name = key.split("/")[-2]
        with ExitStack() as stack:
            folder, linked = None, False
            try:
                if linked := is_link(parent.fd, name):
                    *names, last = self._tree.resolve((*parent.names, name)) or (".",)
                    with self._tree.folder(names) as above:
                        linked = not stat.S_ISDIR(os.lstat(last, dir_fd=above.fd).st_mode)
                    folder = stack.enter_context(self._tree.folder((*parent.names, name)))
                else:
                    folder = Folder(stack.enter_context(closing_fd(open_child(parent.fd, name))), (*parent.names, name))
            except AccessDenied:
                if asked_for:
                    raise
            except PermissionError:
                if asked_for or not (linked or key == _LOST_AND_FOUND):
                    raise _closed(key) from None
            except OSError as error:
                if error.errno not in ABSENT:
                    raise
            if not folder or _identity(folder) in self._ancestors:
                yield None
                return
            _check_depth(key)
            self._ancestors.append(_identity(folder))
            stack.callback(self._ancestors.pop)
            yield folder


def _check_depth(key: str) -> None:
    if key.count("/") > MAX_DEPTH:
        raise InvalidArgument(f"the listing cannot show {key[:100]!r}...: it lies over {MAX_DEPTH} folders deep")


def check_listable(key: str, target: str = "") -> None:
    try:
        size = len(key.encode())
        target.encode()
    except UnicodeEncodeError:
        raise InvalidArgument(
            f"the listing cannot show {os.fsencode(key)!r}: its name or target is not UTF-8"
        ) from None
    if size > MAX_KEY:
        raise InvalidArgument(f"the listing cannot show {key[:100]!r}...: its path has over {MAX_KEY} bytes")


def _closed(key: str) -> AccessDenied:
    return AccessDenied(f"the listing would be incomplete: the cache's user may not read the folder {key!r}")


def _identity(folder: Folder) -> int:
    status = os.fstat(folder.fd)
    return status.st_dev << 64 | status.st_ino
