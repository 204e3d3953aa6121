"""The arguments of the ``procopt`` command, and the options in its environment variable."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

COMMAND = "procopt"
DEFAULT_SOLVER = "procopt_ip"
OPTIONS_VARIABLE = "procopt_options"

_ACTIONS = {
    "--help": "help",
    "-h": "help",
    "-?": "help",
    "-=": "options",
    "--version": "version",
    "-v": "version",
}
# Other AMPL solvers write a .sol file only when one of these asks for it; this one always does.
_SOL_FLAGS = ("-AMPL", "-s")
_SOL_OPTION = "wantsol"
_SETTING = re.compile(r"""([^\s="']++)(?:\s*+=\s*+|\s++)("[^"]*+"|'[^']*+'|[^\s"']\S*+)(?:\s+|$)""")


@dataclass(frozen=True)
class Request:
    """What the user asks for: ``action`` is solve, help, options or version."""

    action: str
    path: str = ""
    solver: str = DEFAULT_SOLVER
    options: dict[str, str] = field(default_factory=dict)


def parse(arguments: Sequence[str], environment_options: str) -> Request:
    """Combine the arguments with the text of $procopt_options, which they override."""
    for argument in arguments:
        if argument in _ACTIONS:
            return Request(_ACTIONS[argument])
    words = [argument for argument in arguments if argument not in _SOL_FLAGS]
    if not words:
        raise ValueError(f"no NL file was given; run '{COMMAND} problem.nl', or see --help")
    path, *settings = words
    _refuse_flag(path)
    options = _normalised(_from_text(environment_options)) | _normalised(_from_words(settings))
    solver = options.pop("solver", DEFAULT_SOLVER)
    return Request("solve", path, solver, options)


def _from_words(words: list[str]) -> dict[str, str]:
    """Options from arguments, which the shell has split, so a value may hold spaces."""
    options = {}
    remaining = iter(words)
    for word in remaining:
        _refuse_flag(word)
        name, equals, value = word.partition("=")
        if not value:
            value = next(remaining, "")
            if value.startswith("=") and not equals:
                value = value[1:] or next(remaining, "")
        if not name or not value:
            raise ValueError(f"the argument {word!r} is not a whole option; write name=value")
        options[name.strip()] = _unquoted(value.strip())
    return options


def _from_text(text: str) -> dict[str, str]:
    """Options from ``name=value`` and ``name value`` pairs; a backslash is no escape."""
    options = {}
    text, position = text.strip(), 0
    while position < len(text):
        match = _SETTING.match(text, position)
        if match is None:
            raise ValueError(
                f"${OPTIONS_VARIABLE} cannot be read from {text[position : position + 40]!r} on; "
                "write name=value, and close every quote"
            )
        options[match[1]] = _unquoted(match[2])
        position = match.end()
    return options


def _normalised(options: dict[str, str]) -> dict[str, str]:
    """Pyomo's ASL interface keeps ``solver`` for the command, and calls ours ``subsolver``."""
    options.pop(_SOL_OPTION, None)
    if options.get("solver") == COMMAND:
        del options["solver"]
    if "subsolver" in options:
        options["solver"] = options.pop("subsolver")
    return options


def _unquoted(value: str) -> str:
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return value[1:-1] if is_quoted else value


def _refuse_flag(word: str) -> None:
    if word.startswith("-"):
        raise ValueError(
            f"{word!r} is not a known flag; write options as name=value, or see --help"
        )
