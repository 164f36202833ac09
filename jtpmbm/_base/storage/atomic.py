"""Writing that never spoils what was there: a kill or a full disk leaves the earlier files whole."""

import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.text import PathLike

_HIDDEN = re.compile(r"\..+\.[0-9a-f]{8}\.(partial|earlier|trial)")
_STARTED, _LONGEST_WRITE = time.time(), 600.0  # seconds


def check_writable(folder: PathLike) -> None:
    """Fail now, not after the run. Creates nothing."""
    existing = next(
        path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if os.path.lexists(path)
    )
    # On Windows, `tempfile` takes a refusal for a clash of names, and tries two billion others.
    trial = _hidden(existing / "jtpmbm", "trial")
    try:
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


class InUseError(InputError):
    """A file could not be replaced, and all are as they were."""


def _hidden(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{ending}")


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove those of these files that a killed run had staged. Newer ones may be those of a run that is writing."""
    newest = max(_STARTED, time.time() - _LONGEST_WRITE)
    for path in paths:
        with suppress(OSError):
            if _HIDDEN.fullmatch(path.name) and path.lstat().st_ctime < newest:
                path.unlink()


def _put_in_place(staged: Mapping[Path, Path | None]) -> None:
    """All or none. Windows does not replace a file that a spreadsheet has open."""
    earlier: dict[Path, Path] = {}
    done: list[Path] = []
    try:
        for path, new in staged.items():
            if len(staged) > 1 and path.exists():
                earlier[path] = _hidden(path, "earlier")
                try:
                    os.link(path, earlier[path])
                except OSError:
                    shutil.copy2(path, earlier[path])
            if new is None:
                path.unlink(missing_ok=True)
            else:
                os.replace(new, path)
            done.append(path)
    except BaseException as error:
        for moved in done:
            if moved in earlier:
                os.replace(earlier.pop(moved), moved)
            else:
                moved.unlink(missing_ok=True)
        if isinstance(error, PermissionError):
            raise InUseError(f"cannot replace {path}, which may be open in another program") from None
        raise
    finally:
        for moved in earlier.values():
            with suppress(OSError):
                moved.unlink()


def write_files(folder: PathLike, files: Mapping[str, str | bytes | None]) -> None:
    """Write all files under other names first, and only then put them in place. None removes an outdated file."""
    folder = Path(folder)
    staged: dict[Path, Path | None] = {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            if (path := folder / name).is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = new = None if content is None else _hidden(path, "partial")
            if content is not None and new is not None:
                with open(new, "xb") as file:
                    file.write(content.encode() if isinstance(content, str) else content)
                    file.flush()
                    os.fsync(file.fileno())
        _put_in_place(staged)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for new in filter(None, staged.values()):
            new.unlink(missing_ok=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    write_files(Path(path).parent, {Path(path).name: content})


def check_spares(path: PathLike, *sources: PathLike | None) -> None:
    """Refuse an output that is one of the inputs."""
    for source in sources:
        if source is not None and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"writing {path} would replace the input {source}; choose another output")
