"""An output folder in which a result appears whole or not at all.

A run works in a hidden folder inside the output folder. Renaming its `staging` to `ready` commits
the result; from then on the files are moved into place by this run or, after a kill, by the next.
The record of the result, which lists its files, is the first to go and the last to arrive.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError, RunFault
from . import lock
from .atomic import identities, missing_folders, remove_empty, sync, writable

RUN_NAME = "run.json"
WORK_NAME = ".aspire-ginv-work"
RECORD_NAME = ".aspire-ginv.json"  # the record of a result that has no run.json


class OutputFolder:
    """A context manager: write the result into `staging`, then call `publish`.

    Args:
        names: the files that the result will have, so that a clash is refused before the long work.
        inputs: files that must never be replaced.
        fingerprint: identifies the run, by its inputs and settings.
        overwrite: replace the finished result of a different run.

    Attributes:
        finished: this very run's result is there already, whole.
        staging: an empty folder.
        checkpoints: a folder that outlives a kill or a fault, for as long as the fingerprint stays the same.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        names: Iterable[str],
        inputs: Iterable[str | os.PathLike[str]],
        fingerprint: str,
        overwrite: bool,
    ) -> None:
        self.path = Path(path)
        self._folder = self.path.absolute()
        self._work = self._folder / WORK_NAME
        self.staging, self.checkpoints = self._work / "staging", self._work / "checkpoints"
        self._ready, self._plan = self._work / "ready", self._work / "plan.json"
        self._names, self._inputs = list(names), identities(inputs)
        self._record_name = RUN_NAME if RUN_NAME in self._names else RECORD_NAME
        self._fingerprint, self._overwrite = fingerprint, overwrite
        self._lock: int | None = None
        self._made: list[Path] = []
        self._staged = self.finished = False

    def __enter__(self) -> OutputFolder:
        if os.path.lexists(self.path) and not os.path.isdir(self.path):
            raise InputError(f"{self.path} exists and is not a folder. Give -o a folder.")
        self._made = missing_folders(self._folder)
        try:
            with writable(self.path):
                self._folder.mkdir(parents=True, exist_ok=True)
                self._lock = lock.acquire(self._work / "lock")
                if self._lock is None:
                    raise InputError(
                        f"Another run is writing to {self.path}. Wait for it, or give -o another folder."
                    )
                self._finish_publishing()
                self.finished = self._check(self._names)
                self._prepare()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: object) -> None:
        try:
            if self._lock is not None:
                self._tidy(refused=_is_refusal(error) and not self._staged)
        finally:
            descriptor, self._lock = self._lock, None
            if descriptor is not None:
                lock.release(self._work / "lock", descriptor)
            remove_empty([self._work, *self._made])

    def publish(self) -> None:
        """Move what is in `staging` into place, and remove the rest of any earlier result."""
        self._staged = True  # the input was good, whatever is refused from here on
        files = {name: (self.staging / name).stat().st_size for name in _files_in(self.staging)}
        files.pop(self._record_name, None)
        self._check([*files, self._record_name])  # the folder may have changed during a long run
        record_path = self.staging / self._record_name
        record = json.loads(record_path.read_bytes()) if record_path.exists() else {}
        record |= {"fingerprint": self._fingerprint, "files": files}
        record_path.write_text(json.dumps(record, indent=2) + "\n")
        earlier = [name for name in self._record().get("files", {}) if not self._is_input(name)]
        self._commit(earlier, list(files))

    def amend(self, **details: Any) -> None:
        """Add what is in `staging` to this run's finished result, and the `details` to its record."""
        self._staged, record = True, self._record() | details
        files = {name: (self.staging / name).stat().st_size for name in _files_in(self.staging)}
        if not self._check(list(files)):
            raise InputError(f"{self.path} no longer holds this run's whole result. Repeat the command.")
        replaced = [name for name in files if name in record["files"]]
        record["files"] |= files
        (self.staging / self._record_name).write_text(json.dumps(record, indent=2) + "\n")
        self._commit(replaced, list(files))

    def _commit(self, earlier: list[str], new: list[str]) -> None:
        self._plan.write_text(json.dumps({"record": self._record_name, "earlier": earlier, "new": new}))
        for path in (*(self.staging / name for name in (*new, self._record_name)), self._plan, self.staging):
            sync(path)
        self.staging.rename(self._ready)
        sync(self._work)
        self._finish_publishing()
        self.finished = True

    def _finish_publishing(self) -> None:
        """Move a committed result into place. Safe to repeat, wherever it was cut."""
        if not self._ready.is_dir():
            return
        if waiting := _files_in(self._ready):
            plan = json.loads(self._plan.read_bytes())
            self._refuse_inputs(waiting)
            self._refuse_strangers(waiting, {plan["record"], *plan["earlier"]})
            (self._folder / plan["record"]).unlink(missing_ok=True)
            for name in filter(_stays_inside, plan["earlier"]):
                if (name in waiting or name not in plan["new"]) and not self._is_input(name):
                    (self._folder / name).unlink(missing_ok=True)
                    remove_empty(self._folder / parent for parent in Path(name).parents[:-1])
            for name in sorted(waiting, key=lambda name: name == plan["record"]):
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self._ready / name).replace(self._folder / name)
            sync(self._folder)
        self._drop_checkpoints()
        shutil.rmtree(self._ready)

    def _check(self, names: list[str]) -> bool:
        """Refuse to replace what must stay. Returns whether this run's result is there, whole."""
        self._refuse_inputs(names)
        record = self._record()
        sizes = record.get("files", {})
        self._refuse_strangers([*names, self._record_name], {*sizes, self._record_name} if record else set())
        if not record:
            return False
        present = [name for name in sizes if os.path.isfile(self._folder / name)]
        changed = [name for name in present if (self._folder / name).stat().st_size != sizes[name]]
        same = record["fingerprint"] == self._fingerprint
        if not self._overwrite and (changed or not same):
            what = f"a result whose {changed[0]} has changed" if same else "the result of a different run"
            raise InputError(
                f"{self.path} holds {what}. Give -o another folder, or add --overwrite to replace it."
            )
        return same and not changed and len(present) == len(sizes)

    def _record(self) -> dict[str, Any]:
        """The record of the result that is in place; empty if there is none of ours."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            record = json.loads((self._folder / self._record_name).read_bytes())
            if isinstance(record["fingerprint"], str) and all(map(_stays_inside, record["files"].keys())):
                return record
        return {}

    def _is_input(self, name: str) -> bool:
        return bool(identities([self._folder / name]) & self._inputs)

    def _refuse_inputs(self, names: list[str]) -> None:
        for name in filter(self._is_input, names):
            raise InputError(
                f"{self.path / name} is an input, and the result has a file of that name. Inputs are never "
                f"replaced: give -o another folder, such as {self.path / 'ginv'}."
            )

    def _refuse_strangers(self, names: list[str], ours: set[str]) -> None:
        for name in names:
            path = self._folder / name
            known = any(n.startswith(f"{name}/") for n in ours) if os.path.isdir(path) else name in ours
            if os.path.lexists(path) and not known:
                raise InputError(
                    f"{self.path / name} is not from an earlier result of this command, so it is never "
                    "replaced. Move it, or give -o another folder."
                )

    def _prepare(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir()
        owner = self._work / "fingerprint"
        if not owner.exists() or owner.read_bytes() != self._fingerprint.encode():
            self._drop_checkpoints()
            self.checkpoints.mkdir()  # fails, as it should, if another run's could not be removed
            owner.write_bytes(self._fingerprint.encode())
        self.checkpoints.mkdir(exist_ok=True)

    def _tidy(self, refused: bool) -> None:
        """Leave only what a later run can use: checkpoints, or a result still to be moved into place."""
        with suppress(OSError, InputError):
            self._finish_publishing()
        shutil.rmtree(self.staging, ignore_errors=True)
        if not self._ready.exists():
            with suppress(OSError):
                self._plan.unlink()
            if self.finished or (refused and self._made):
                self._drop_checkpoints()
            else:
                self._drop_checkpoints_if_none()

    def _drop_checkpoints_if_none(self) -> None:
        """By `rmdir`, which cannot take work with it, however a failing file system lists the folder."""
        with suppress(OSError):
            remove_empty(sorted(self.checkpoints.rglob("*"), reverse=True))
            with suppress(FileNotFoundError):
                self.checkpoints.rmdir()
            (self._work / "fingerprint").unlink()

    def _drop_checkpoints(self) -> None:
        with suppress(OSError):
            (self._work / "fingerprint").unlink()
        shutil.rmtree(self.checkpoints, ignore_errors=True)


def _is_refusal(error: object) -> bool:
    """Whether the input itself is at fault, so that the same command could only fail again."""
    return (
        isinstance(error, InputError)
        and not isinstance(error, RunFault)
        and not isinstance(error.__context__, OSError)  # a file that was there at the start
    )


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _stays_inside(name: str) -> bool:
    return bool(Path(name).parts) and not os.path.isabs(name) and ".." not in Path(name).parts
