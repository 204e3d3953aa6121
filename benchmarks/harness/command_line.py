"""What the two commands share: their common arguments, progress, and how they end."""

import argparse
import signal
import sys
from collections.abc import Callable, Collection
from pathlib import Path

from harness.worker import WorkerError


def argument_parser(description: str, time_cap: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=lambda text: Path(text).resolve(), metavar="FOLDER")
    add("--only", type=names, metavar="A,B", help="run these problems only")
    add("--max-variables", type=positive(int), metavar="N", help="leave out larger problems")
    add(
        "--time-cap",
        type=positive(float),
        default=time_cap,
        metavar="S",
        help="seconds for one solve (default: %(default)s)",
    )
    add(
        "--memory-cap",
        type=positive(float),
        default=6.0,
        metavar="GB",
        help="for a solver's processes together (default: %(default)s)",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the solver under test; may be repeated",
    )
    add("--json", type=Path, metavar="FILE", help="save every figure, after each problem")
    return parser


def names(text: str) -> list[str]:
    """A comma-separated list, which is empty for "" and "none"."""
    return [name for name in dict.fromkeys(text.split(",")) if name not in ("", "none")]


def positive(kind: type) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not (number := kind(text)) > 0:
            raise ValueError(text)
        return number

    return positive_number


def selected(available: Collection[str], only: list[str] | None) -> list[str]:
    if unknown := [name for name in only or () if name not in available]:
        sys.exit(f"error: no problem named {', '.join(unknown)}; there are {', '.join(available)}")
    return only or list(available)


def progress(line: str) -> None:
    """Progress goes to standard error, so that standard output is the report alone."""
    print(line, file=sys.stderr, flush=True)


def run(main: Callable[[], None]) -> None:
    """Run a command so that Ctrl-C and SIGTERM both unwind it, which ends its workers."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except WorkerError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted")


def _option(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name, value
