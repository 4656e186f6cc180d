"""A file from which a run goes on as if it had never stopped."""

import json
import secrets
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

from lsqn.driver.checkpoint import schema, snapshot
from lsqn.driver.checkpoint.schema import Table
from lsqn.io.atomic import remove_leftovers, require_writable, write_atomically
from lsqn.linalg.communicator import SERIAL, Communicator

# The time between two writes is this many times that of the last. So they take 2% of a run.
SPACING = 50.0

# The numbers that describe a problem may differ by this part.
MATCH_TOLERANCE = 1e-9


class Checkpoint:
    """The file of one run, with the state of the `owners` and the fingerprint of the `problem`.

    Under MPI each rank has two files, and overwrites the older. So one write is whole in all.
    """

    def __init__(
        self, path: Any, owners: Sequence[snapshot.Saved], problem: Table, comm: Communicator
    ) -> None:
        self._keys = schema.keys_beside(own := snapshot.keys(owners))
        assert own == self._keys, f"the schema and SAVED differ in {own ^ self._keys}"
        self._path, self._owners, self._comm = Path(path).expanduser(), owners, comm
        self._problem = {"the number of ranks": comm.size, **problem}
        self._files = _own_files(self._path, comm)
        self._noted: Table | None = None
        self._side = 0  # which of the files holds the latest write that all have
        self._due, self._writes, self._run = 0.0, 0, comm.gather(secrets.token_hex(8))[0]
        with comm.sharing_errors():
            for file in self._files:
                require_writable(file)

    def load(self) -> bool:
        """Restore the latest state that every rank has, if there is one."""
        with self._comm.sharing_errors():
            if (self._path if self._comm.size > 1 else _file(self._path, 0, "a")).exists():
                self.refuse("the number of ranks")
            found = {self._stamp(file): file for file in self._files if file.exists()}
        stamps = self._comm.gather(set(found))
        if not (common := set.intersection(*stamps)):
            if any(writes > 1 for own in stamps for writes, _ in own):
                raise self._error(
                    "has files that are missing, or from different iterations or runs"
                )
            return False
        with self._comm.sharing_errors():
            table = self._read(found[max(common)])
            if missing := self._keys - set(table):
                raise self._error(f"is corrupt: it lacks {min(missing)}")
            try:
                snapshot.restore(self._owners, table)
            except (ValueError, TypeError) as error:
                raise self._error(f"is corrupt: {error}") from None
        self._writes, self._side = max(common)[0], self._files.index(found[max(common)])
        return True

    def refuse(self, difference: str) -> NoReturn:
        """End the run because the file is not its own."""
        raise self._error(f"is from another problem or method: it differs in {difference}")

    def note(self) -> None:
        """Remember the present state as the one to write."""
        self._noted = snapshot.take(self._owners)

    def save_if_due(self) -> None:
        """Write, unless that would make the writes a large part of the run."""
        if self._comm.any(perf_counter() >= self._due):
            self.save()

    def save(self) -> None:
        """Write the state that was last noted. A failure only warns, so that the run goes on."""
        if self._noted is None:
            return
        started, self._writes = perf_counter(), self._writes + 1
        header = {"format": "lsqn checkpoint", "version": schema.VERSION, "problem": self._problem}
        header |= {"run": self._run, "writes": self._writes}
        table = {"header": json.dumps(header), **self._noted}
        side = (self._side + 1) % len(self._files)
        with self._comm.sharing_errors() as failures:
            try:
                if not self._due:
                    remove_leftovers(self._files[side])
                write_atomically(self._files[side], lambda stream: np.savez(stream, **table))
            except OSError as error:
                message = f"the checkpoint was not saved: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=1)
                failures.append(1.0)
            else:
                failures.append(0.0)
        self._side = self._side if failures[0] else side
        self._due = perf_counter() + SPACING * (perf_counter() - started)

    def _stamp(self, file: Path) -> tuple[int, str]:
        """Check the header, and return which write of which run this is."""
        header = self._read(file, "header")["header"]
        for name, here in self._problem.items():
            if (there := header["problem"].get(name)) == schema.UNKNOWN:
                continue
            if isinstance(here, list):
                if not _close(here, there):
                    self.refuse(name)
            elif there != here:
                self.refuse(f"{name} ({there} there, {here} here)")
        return header["writes"], header["run"]

    def _read(self, file: Path, *keys: str) -> Table:
        """The entries with these keys, or all entries, in the current format."""
        try:
            with file.open("rb") as stream:
                if stream.read(2) != b"PK":
                    raise ValueError("no archive")
                stream.seek(0)
                with np.load(stream, allow_pickle=False) as archive:
                    table = {key: archive[key] for key in keys or archive.files}
            header = table["header"] = json.loads(table["header"].item())
            if (version := header["version"]) <= schema.VERSION:
                header["writes"], header["run"] = int(header["writes"]), str(header["run"])
                return schema.upgrade(table)
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # the readers of zip and npy raise many kinds
            raise self._error(f"is corrupt, or is not a checkpoint ({error})") from None
        raise self._error(f"has format version {version}, which needs a newer lsqn")

    def _error(self, cause: str) -> ValueError:
        return ValueError(f"the checkpoint {self._path} {cause}. Remove it, or name another file.")


def stored_facts(path: Any, comm: Communicator = SERIAL) -> Table:
    """The fingerprint in a file. It is empty if a rank has none to read; `load` then says why."""
    facts: Table = {}
    for file in _own_files(Path(path).expanduser(), comm):
        with suppress(Exception), file.open("rb") as stream, np.load(stream) as archive:
            facts = dict(json.loads(archive["header"].item())["problem"])
    return facts if comm.all(facts) else {}


def _own_files(path: Path, comm: Communicator) -> list[Path]:
    return [_file(path, comm.rank, side) for side in "ab"] if comm.size > 1 else [path]


def _file(path: Path, rank: int, side: str) -> Path:
    return path.with_name(f"{path.name}.{rank}{side}")


def _close(here: list[Any], there: Any) -> bool:
    if np.shape(there) != np.shape(here) or isinstance(here[0], str):
        return bool(here == there)
    tolerance = MATCH_TOLERANCE * np.abs(here).max(initial=0.0)
    return bool(np.allclose(here, there, rtol=0, atol=tolerance))
