"""An output folder in which a result appears whole or not at all.

A run works in a hidden folder inside the output folder. Renaming its `staging` to `ready` commits
the result; from then on the files are moved into place by this run or, after a kill, by the next.
The record of the result, which lists its files, is the first to go and the last to arrive.
Its `steps` name the subfolders that were made from the result, which go when another replaces it.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ...errors import InputError, RunFault
from . import lock
from .atomic import identities, missing_folders, remove_empty, sync, writable
from .record import (
    RECORD_NAME,
    RUN_NAME,
    changed_files,
    is_damaged,
    load_record,
    save_record,
    stays_inside,
    with_files,
)

WORK_NAME = ".aspire-ginv-work"


class OutputFolder:
    """A context manager: write the result into `staging`, then call `publish`.

    Args:
        names: the files that the result will have, so that a clash is refused before the long work.
        inputs: files that must never be replaced.
        fingerprint: identifies the run, by its inputs and settings.
        overwrite: replace the finished result of a different run.
        steps: the subfolders that the caller goes on to write, so none of them may list an input.

    Attributes:
        finished: this very run's result is there already, whole.
        outdated: once another result has been replaced, the subfolders that may have been made from it.
        set_aside: where any files were put that a damaged record could not vouch for.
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
        steps: Iterable[str] = (),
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
        self._steps = list(steps)
        self._staged = self.finished = False
        self.outdated: list[str] = []
        self.set_aside: Path | None = None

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
                for step in self._steps:
                    self._refuse_inputs(self._files_of(step))
                self.finished = self._check(self._names, by_content=True)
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

    @property
    def record(self) -> dict[str, Any]:
        """That of the result that is in place; empty if there is none of ours."""
        return load_record(self._folder / self._record_name)

    def publish(self) -> None:
        """Move what is in `staging` into place, and remove the rest of any earlier result."""
        names = self._staged_names()
        self._check([*names, self._record_name])  # the folder may have changed during a long run
        if is_damaged(self._folder / self._record_name):
            self._set_aside([*(set(names) | set(self._names)) - {self._record_name}, self._record_name])
        old, path = self.record, self.staging / self._record_name
        record = (json.loads(path.read_bytes()) if path.exists() else {}) | {"fingerprint": self._fingerprint}
        differs = bool(old) and old["fingerprint"] != self._fingerprint
        if "steps" in old and not differs:
            record["steps"] = old["steps"]
        save_record(path, with_files(record, self.staging, names))
        stale = dict.fromkeys([*old.get("steps", ()), *self._steps] if differs else ())
        earlier = [name for name in old.get("files", {}) if not self._is_input(name)]
        with ExitStack() as held:
            for name in stale:
                # One that lists an input stays whole.
                if (step := self.step(name)) and not self._lists_input(name):
                    held.enter_context(step)._drop_checkpoints()
                    earlier += self._files_of(name)
            self._commit(earlier, names)
        remove_empty(self._folder / name for name in stale)
        if differs or self.set_aside:
            left = sorted(path.parent.name for path in self._folder.glob(f"*/{RECORD_NAME}"))
            self.outdated = [name for name in left if name in stale or not self._lists_input(name)]

    def amend(self, **details: Any) -> None:
        """Add what is in `staging` to this run's finished result, and the `details` to its record."""
        names, record = self._staged_names(), self.record | details
        if not self._check(names):
            raise InputError(f"{self.path} no longer holds this run's whole result. Repeat the command.")
        save_record(self.staging / self._record_name, with_files(record, self.staging, names))
        self._commit([name for name in names if name in record["files"]], names)

    def step(self, name: str) -> OutputFolder | None:
        """That subfolder, to be opened as the result that it holds or has begun."""
        record = load_record(self._folder / name / RECORD_NAME)
        if not record and not os.path.isdir(self._folder / name / WORK_NAME):
            return None
        fingerprint = record.get("fingerprint", "")
        return OutputFolder(self.path / name, names=[], inputs=[], fingerprint=fingerprint, overwrite=True)

    def _files_of(self, step: str) -> list[str]:
        """Its record first, so that a kill in mid-removal leaves no step that looks whole."""
        record = load_record(self._folder / step / RECORD_NAME)
        return [f"{step}/{name}" for name in (RECORD_NAME, *record["files"])] if record else []

    def _lists_input(self, step: str) -> bool:
        return any(map(self._is_input, self._files_of(step)))

    def _staged_names(self) -> list[str]:
        self._staged = True  # the input was good, whatever is refused from here on
        return [name for name in _files_in(self.staging) if name != self._record_name]

    def _set_aside(self, names: list[str]) -> None:
        free = (f"damaged_{number}" for number in count(1))
        self.set_aside = self.path / next(name for name in free if not os.path.lexists(self._folder / name))
        for name in (name for name in names if os.path.lexists(self._folder / name)):
            (self.set_aside / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).rename(self.set_aside / name)

    def _commit(self, earlier: list[str], new: list[str]) -> None:
        self._plan.write_text(json.dumps({"record": self._record_name, "earlier": earlier, "new": new}))
        for path in (*(self.staging / name for name in (*new, self._record_name)), self._plan, self.staging):
            sync(path)
        self.staging.rename(self._ready)
        sync(self._work)
        self._finish_publishing()
        self.staging.mkdir()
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
            for name in filter(stays_inside, plan["earlier"]):
                if (name in waiting or name not in plan["new"]) and not self._is_input(name):
                    (self._folder / name).unlink(missing_ok=True)
                    remove_empty(self._folder / parent for parent in Path(name).parents[:-1])
            for name in sorted(waiting, key=lambda name: name == plan["record"]):
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self._ready / name).replace(self._folder / name)
            sync(self._folder)
        self._drop_checkpoints()
        shutil.rmtree(self._ready)

    def _check(self, names: list[str], by_content: bool = False) -> bool:
        """Refuse to replace what must stay. Returns whether this run's result is there, whole."""
        self._refuse_inputs(names)
        if is_damaged(self._folder / self._record_name):
            self._require_overwrite(f"a result whose {self._record_name} is damaged")
            return False
        record = self.record
        sizes = record.get("files", {})
        self._refuse_strangers([*names, self._record_name], {*sizes, self._record_name} if record else set())
        if not record:
            return False
        if record["fingerprint"] != self._fingerprint:
            self._require_overwrite("the result of a different run")
            return False
        if changed := changed_files(record, self._folder, by_content):
            self._require_overwrite(f"a result whose {changed[0]} has changed")
        return not changed and all(os.path.isfile(self._folder / name) for name in sizes)

    def _require_overwrite(self, held: str) -> None:
        if not self._overwrite:
            raise InputError(
                f"{self.path} holds {held}. Give -o another folder, or add --overwrite to replace it."
            )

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
