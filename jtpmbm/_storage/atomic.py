"""Writing that never spoils what was there: a kill or a full disk leaves the earlier files whole."""

import os
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path

from jtpmbm._checks.errors import InputError
from jtpmbm._storage.text import PathLike


def check_writable(folder: PathLike) -> None:
    """Fail now, not after the run. Creates nothing."""
    existing = next(
        path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if os.path.lexists(path)
    )
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def write_files(folder: PathLike, files: Mapping[str, str | bytes | None]) -> None:
    """Write all files under other names first, and only then put them in place. None removes an outdated file."""
    folder, staged = Path(folder), {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: it is a folder")
            if content is not None:
                staged[name] = folder / f".{name}.{uuid.uuid4().hex[:8]}.partial"
                with open(staged[name], "xb") as file:
                    file.write(content.encode() if isinstance(content, str) else content)
                    file.flush()
                    os.fsync(file.fileno())
        for name in files:
            if name in staged:
                os.replace(staged[name], folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for path in staged.values():
            path.unlink(missing_ok=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    write_files(Path(path).parent, {Path(path).name: content})


def check_spares(path: PathLike, *sources: PathLike | None) -> None:
    """Refuse an output that is one of the inputs."""
    for source in sources:
        if source is not None and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"writing {path} would replace the input {source}; choose another output")
