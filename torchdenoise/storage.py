"""Writing files without ever leaving half of one, and finding the files that ship with the package."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there once the block has succeeded.

    The temporary name ends in `.partial`, so that what a killed process leaves is not taken for a result.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def shipped_file(name: str) -> Path:
    """Locate a file of `checkpoints/`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    for folder in (package / "checkpoints", package.parent / "checkpoints"):
        if (folder / name).is_file():
            return folder / name
    raise FileNotFoundError(f"{name} is missing from torchdenoise's checkpoints; reinstall the package")
