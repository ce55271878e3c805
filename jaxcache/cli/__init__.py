"""The `jaxcache` command."""

import errno
import functools
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from jaxcache import interrupts
from jaxcache.errors import InputError, unknown
from jaxcache.version import __version__

# Each has a module of its name, with a dataclass of flags that has a method `run`.
_COMMANDS = {
    "sweep": ("SweepCommand", "run a grid of scenarios and policies"),
    "paper": ("Paper", "draw the paper's figures and check its claims"),
    "benchmark": ("Benchmark", "compare policies on a named suite of scenarios"),
    "plot": ("Plot", "redraw the figures of stored results"),
    "tune": ("Tune", "tune a policy's hyper-parameters, or train its weights"),
    "inspect": ("Inspect", "describe a request log"),
    "replay": ("Replay", "run policies on a request log"),
    "compare": (
        "Compare",
        "tune policies on the first part of a log, and compare them on the rest",
    ),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input, a full disk and Ctrl-C end in one message, with no traceback."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may have no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if command == "--version":
            print(f"jaxcache {__version__}")
        elif command in ("-h", "--help"):
            print("usage: jaxcache COMMAND [--help] | --version\n")
            for name, (_, purpose) in _COMMANDS.items():
                print(f"  {name:<11}{purpose}")
        elif command in _COMMANDS:
            with interrupts.raised():
                _run(command, rest)
        else:
            raise unknown("command", command, _COMMANDS)
    except InputError as error:
        _stop(str(error), 2)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
        if error.errno == errno.ENOSPC:
            message += " Free some space, and run the same command to go on."
        _stop(message, 1)
    except KeyboardInterrupt:
        _stop(interrupts.MESSAGE, interrupts.STATUS)


def _run(command: str, arguments: list[str]) -> None:
    # These imports take seconds, so `--help` and `--version` go without them.
    import tyro

    from jaxcache import core  # noqa: F401  It defines the classes that specs name.
    from jaxcache.engine import devices
    from jaxcache.store import user_code

    module = importlib.import_module(f"jaxcache.cli.{command}")
    flags = getattr(module, _COMMANDS[command][0])
    config = (tyro.conf.OmitArgPrefixes, tyro.conf.DisallowNone)
    parsed = tyro.cli(flags, args=arguments, prog=f"jaxcache {command}", config=config)
    devices.prepare()
    with warnings.catch_warnings(), user_code.explained():
        say_once = functools.cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        parsed.run()


def _stop(message: str, status: int) -> None:
    print(f"jaxcache: {message}", file=sys.stderr)
    sys.exit(status)
