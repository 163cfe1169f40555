"""Pairing the inputs of a batch with their outputs, and refusing at the start whatever could lose a file."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchdenoise.files.folders import find_images
from torchdenoise.files.formats import FORMATS, SUFFIXES, format_of_content, format_of_name


class Job(NamedTuple):
    source: Path
    target: Path
    #: The format to write, or None to keep that of the source's content.
    format: str | None


def names_one_file(inputs: Sequence[str], output: str) -> bool:
    """Whether `output` is meant as a file, and not as a folder."""
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return False
    alone = len(inputs) == 1 and not os.path.isdir(inputs[0])
    if not alone and Path(output).suffix.lower() in SUFFIXES:
        raise ValueError(f"{output}: with a folder or several inputs, the output must be a folder")
    return alone and bool(Path(output).suffix)


def plan(inputs: Sequence[str], output: str, *, recursive: bool, format: str | None = None) -> list[Job]:
    """A job for each image, in a fixed order. The contents of each input folder are mirrored in `output`."""
    if names_one_file(inputs, output):
        named = format_of_name(Path(output)).name
        if format not in (None, named):
            raise ValueError(f"{output}: the name says {named}, but the format asked for is {format}")
        return [Job(find_images(inputs[0])[0], Path(output), named)]

    jobs = []
    for source, name in _sources(inputs, Path(output), recursive):
        if format is not None and name.suffix.lower() not in FORMATS[format].suffixes:
            name = name.with_suffix(FORMATS[format].suffixes[0])
        jobs.append(Job(source, Path(output) / name, format))
    if not jobs:
        hint = "" if recursive else "; --recursive looks in subfolders too"
        raise FileNotFoundError(f"no images ({' '.join(SUFFIXES)}) in {', '.join(inputs)}{hint}")
    return _without_clashes(jobs)


def check_writable(folders: Iterable[Path]) -> None:
    """Try each folder, or the nearest above it that exists, without leaving anything there."""
    for folder in sorted(set(folders)):
        existing = next(above for above in (folder, *folder.absolute().parents) if os.path.lexists(above))
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise type(error)(f"{folder}: cannot write in this folder: {error.strerror}") from error


def _sources(inputs: Sequence[str], output: Path, recursive: bool) -> Iterator[tuple[Path, Path]]:
    """Each image, and its name within the output folder."""
    results = output.resolve()
    for given in map(Path, inputs):
        found = find_images(given, recursive=recursive)
        if not given.is_dir():
            # A shell's `*` brings along whatever else is in the folder.
            if len(inputs) == 1 or _is_image(given):
                yield given, Path(given.name)
            continue
        holds_results = given.resolve() in results.parents
        for source in found:
            if not (holds_results and source.parent.resolve().is_relative_to(results)):
                yield source, source.relative_to(given)


def _is_image(path: Path) -> bool:
    try:
        return path.suffix.lower() in SUFFIXES or bool(format_of_content(path))
    except ValueError:
        return False


def _without_clashes(jobs: list[Job]) -> list[Job]:
    sources = {_identity(job.source): job.source for job in jobs}
    by_target: dict[str, Job] = {}
    for job in jobs:
        source, target = _identity(job.source), _identity(job.target)
        first = by_target.setdefault(target, job)
        if _identity(first.source) != source:
            raise ValueError(f"{first.source} and {job.source} would both be written to {job.target}")
        if target in sources and target != source:
            raise ValueError(f"the result of {job.source} would replace the input {sources[target]}")
    return list(by_target.values())


def _identity(path: Path) -> str:
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("darwin", "win32") else real
