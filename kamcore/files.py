"""Atomic writing and removal of files. All that kamcore writes goes through this module.

A writer fills a hidden draft folder next to its paths, and then renames the contents into place.
One rename replaces one file. Where several renames are needed, the entries of the draft record how
far they have come. If the writer is killed, the next process to lock the folder undoes or completes
them. A draft has these entries:

    writer     a file that the writer keeps locked while it is alive
    new/       the new files and folders
    pivot      the last of the new ones, whose move into place commits the change
    old/       the old ones, while the change is in progress
    replaced/  the same folder, once the change is completed or undone
"""

import ctypes
import errno
import fcntl
import hashlib
import json
import os
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from kamcore.errors import InputError

DRAFT = ".kamcore-partial-"
LOCK = ".kamcore-lock"
IGNORED = (".snakemake_timestamp", ".DS_Store")  # Snakemake and macOS leave these in any folder.
MAX_NAMED = 20  # files in one error message
DAY = 86400  # seconds


@contextmanager
def whole(*paths: Path, check: Callable[[], None] = lambda: None) -> Iterator[list[Path]]:
    """Replace several paths of one folder atomically.

    Yield a temporary path for each of `paths`. If the block raises nothing, the temporary paths
    replace `paths` together, and a path whose temporary one was not written is removed. `check` is
    called just before that, under the folder's lock, and may raise to keep the old files.
    """
    folder = paths[0].parent
    draft = folder / f"{_prefix()}{uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            stack.callback(_discard, draft)
            with settled(folder):
                (draft / "new").mkdir(parents=True)
                _lock(stack.enter_context((draft / "writer").open("a")))
            yield [draft / "new" / path.name for path in paths]
            if any(map(os.path.lexists, paths)):
                _flush(draft / "new")
            with settled(folder):
                check()
                _commit(draft, paths)
    except OSError as error:
        if error.filename and not is_full_disk(error) and not _concerns(error, draft, paths):
            raise  # The writer failed to read one of its inputs.
        raise InputError(_error_message(error, paths)) from error


def write_text(path: Path, text: str) -> None:
    with whole(path) as (new,):
        new.write_text(text, "utf-8")


def remove(*paths: Path) -> None:
    """Remove files and subfolders of one folder. A kill never leaves a subfolder half deleted."""
    if any(map(os.path.lexists, paths)):
        with whole(*paths):
            pass


@contextmanager
def settled(folder: Path) -> Iterator[None]:
    """Lock a folder against other writers, after cleaning up the drafts of any that died."""
    with _folder_lock(folder):
        with suppress(OSError):  # A reader may have no permission to write here.
            for draft in list(folder.glob(f"{DRAFT}*")):
                _restore(draft)
                if _is_abandoned(draft):
                    _delete(draft)
        yield


def real(path: str | os.PathLike[str]) -> Path:
    """Return the absolute form of a user's path, with `~` expanded and links followed."""
    try:
        return Path(os.path.realpath(Path(path).expanduser()))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path!r} cannot be used as a path: {error}") from None


def contents(path: Path) -> Iterator[Path]:
    """Yield the files and links at or under a path, without following links."""
    if path.is_dir() and not path.is_symlink():
        for child in sorted(path.iterdir()):
            yield from contents(child)
    elif os.path.lexists(path) and path.name not in IGNORED:
        yield path


def refuse(foreign: Iterable[Path]) -> None:
    """Raise an InputError that names these files of the user's, if there are any."""
    if names := sorted(set(map(str, foreign))):
        if len(names) > MAX_NAMED:
            names[MAX_NAMED:] = [f"and {len(names) - MAX_NAMED} more"]
        raise InputError(
            "kamcore did not write these files, or they have been edited or damaged since, so it "
            f"keeps them: {', '.join(names)}. Move or delete them, or choose another name."
        )


def is_full_disk(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _prefix() -> str:
    """Return the start of the names of this machine's drafts."""
    return f"{DRAFT}{zlib.crc32(os.fsencode(os.uname().nodename)):08x}-"


def _commit(draft: Path, paths: Sequence[Path]) -> None:
    """Move the old paths out, then the last new path (the pivot) in, and then the other new paths.

    In this order, old and new paths are never visible together. The change counts as made as soon
    as the pivot has moved.
    """
    (draft / "writer").stat()  # This raises if the draft was deleted meanwhile, and is incomplete.
    written = [path for path in paths if os.path.lexists(draft / "new" / path.name)]
    pivot, leaving = draft / "pivot", list(filter(os.path.lexists, paths))
    if written:
        last = written[-1]
        (draft / "new" / last.name).rename(pivot)
        if pivot.is_file() and last.is_file():
            leaving.remove(last)  # A file replaces a file in one rename.
        elif leaving == written == [last] and _swap(pivot, last):
            return
    (draft / "old").mkdir()
    try:
        for path in leaving:
            path.rename(draft / "old" / path.name)
        if written:
            pivot.replace(last)
    finally:
        _restore(draft)


def _restore(draft: Path) -> None:
    """Complete an interrupted commit if its pivot has moved, and otherwise undo it."""
    if (draft / "old").exists():
        for path in sorted((draft / ("old" if (draft / "pivot").exists() else "new")).iterdir()):
            if not os.path.lexists(draft.parent / path.name):
                path.rename(draft.parent / path.name)
        (draft / "old").rename(draft / "replaced")


def _swap(one: Path, other: Path) -> bool:
    """Exchange two paths in one system call, and return whether that worked. NFS and Lustre may
    refuse."""
    library, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    exchange, here = 2, -100  # RENAME_EXCHANGE or RENAME_SWAP, and AT_FDCWD
    if sys.platform == "darwin":
        return library.renamex_np(first, second, exchange) == 0
    rename = getattr(library, "renameat2", None)
    return rename is not None and rename(here, first, here, second, exchange) == 0


def _flush(folder: Path) -> None:
    """Force the new data onto the disk, which must happen before the old data are given up."""
    for path in contents(folder):
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _discard(draft: Path) -> None:
    with _folder_lock(draft.parent):
        _restore(draft)
        _delete(draft)


def _delete(draft: Path) -> None:
    with suppress(OSError):
        (draft / "writer").unlink()
    shutil.rmtree(draft, ignore_errors=True)


def _is_abandoned(draft: Path) -> bool:
    """Return whether the writer of a draft is known to be dead.

    The system releases a writer's lock when the writer dies. On a file system without locks, every
    draft is taken to be in use. On some clusters a lock is visible only on its own node, so the
    draft of another node is left alone for a day.
    """
    if not draft.name.startswith(_prefix()) and time.time() - draft.stat().st_mtime < DAY:
        return False
    try:
        with (draft / "writer").open("r+") as file:
            return _lock(file, fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, FileNotFoundError)


@contextmanager
def _folder_lock(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, or go on without it if the lock file cannot be created.

    The lock is on a file, because NFS does not share locks on folders. The holder removes that file
    at the end, so a process that was waiting for it must start again with a new one.
    """
    path = folder / LOCK
    while True:
        try:
            file = path.open("a")
        except OSError:
            break
        with file:
            is_locked = _lock(file)
            if is_locked and not _is_at(file, path):
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
                    fcntl.flock(file, fcntl.LOCK_UN)  # A forked process may share the file.
            return
    yield


def _is_at(file: IO[str], path: Path) -> bool:
    """Return whether `path` still names this open file."""
    with suppress(OSError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


def _lock(file: IO[str], options: int = 0) -> bool:
    """Lock a file. Return False if the file system has no locks, or if another process holds the
    lock and `options` forbid waiting."""
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX | options)
        return True
    return False


def _concerns(error: OSError, draft: Path, paths: Sequence[Path]) -> bool:
    """Return whether the error is about the draft, one of the paths, or a folder above them."""
    file = Path(str(error.filename))
    return draft.is_relative_to(file) or any(map(file.is_relative_to, (draft, *paths)))


def _error_message(error: OSError, paths: Sequence[Path]) -> str:
    names, cause = ", ".join(map(str, paths)), error.strerror or error
    if is_full_disk(error):
        return f"The disk is full ({cause}). Free space for {names}, then try again."
    if isinstance(error, FileExistsError | NotADirectoryError):
        cause = "a part of the path is a file, not a folder"
    return f"{names} cannot be written: {cause}. Put that right, or choose another place."


def digest(*content: Any) -> str:
    """Return the SHA-256 of JSON values, by which a file is named after all that it depends on."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
