"""Write a file whole or not at all."""

import os
import secrets
import shutil
from os import PathLike
from pathlib import Path

from microreserve.errors import InputError


def write_atomic(path: str | PathLike[str], content: bytes | memoryview) -> None:
    """Put `content` at `path`; an interruption or a full disk leaves the old file as it was."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
