"""The `aspire-ginv` command, and the one place where errors become an exit status."""

from __future__ import annotations

import ctypes
import gc
import sys
from contextlib import suppress

import click

from .. import __version__
from ..errors import InputError, exit_status
from .bodies import bodies
from .classes import classes
from .demo import demo
from .embed import embed
from .flex import flex
from .maps import maps
from .motion import motion
from .movie import movie
from .select import select
from .simulate import simulate

_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


@click.group(
    commands=[motion, demo, simulate, embed, select, maps, bodies, flex, movie, classes],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="aspire-ginv")
def commands() -> None:
    """Find the states and motions of a molecule from its cryo-EM particles.

    Start with `aspire-ginv demo`, then `aspire-ginv motion particles.star -o out`.
    """


def run(argv: list[str]) -> int:
    """Run one command. Returns 0 if it is done, 2 for bad input or usage, and 1 for anything else."""
    try:
        return commands.main(argv, "aspire-ginv", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        return _fail(f"Error: {error}", exit_status(error))
    except click.Abort:
        return _fail("Interrupted. Repeat the command to go on.", _INTERRUPTED)
    except MemoryError:
        return _fail("Error: out of memory. Ask for more, or embed a subset.", 1)
    except OSError as error:
        return _fail(f"Error: {error}. Mend that, and repeat the command to go on.", 1)


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status


def _tune_process() -> None:
    """Settings that suit a process of our own, and that a library must leave alone."""
    gc.set_threshold(100_000)  # the imports alone would set off hundreds of collections
    sys.setswitchinterval(5e-4)  # or each NumPy call would wait 5 ms behind a thread that compiles
    with suppress(OSError, AttributeError):
        # By default glibc hands each batch's arrays back to the kernel, and faults them in again.
        trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL("libc.so.6")
        libc.mallopt(trim_threshold, 2**26)
        libc.mallopt(mmap_threshold, 2**24)


def main() -> int:
    _tune_process()
    status = run(sys.argv[1:])
    gc.freeze()  # spares a last, long collection at exit
    return status
