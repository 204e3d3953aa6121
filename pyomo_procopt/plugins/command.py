"""The ``procopt`` command, which follows the AMPL solver convention."""

import io
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence

from pyomo.environ import SolverFactory

from pyomo_procopt._version import __version__
from pyomo_procopt.methods.options import declared
from pyomo_procopt.model.nl import declare_multipliers, read_problem, write_sol
from pyomo_procopt.plugins.command_line import (
    COMMAND,
    DEFAULT_SOLVER,
    OPTIONS_VARIABLE,
    Request,
    parse,
)
from pyomo_procopt.plugins.registry import METHODS

_REFUSED = 1
_INTERRUPTED = 130

_USAGE = f"""\
usage: {COMMAND} problem[.nl] [-AMPL] [solver=NAME] [name=value ...]

Solve the problem in a text or binary NL file, and write problem.sol.

  -AMPL          accepted, as AMPL and Pyomo pass it
  solver=NAME    the solver, by default {DEFAULT_SOLVER}; subsolver=NAME means the same
  name=value     an option of that solver; also read from ${OPTIONS_VARIABLE}
  -=             list the solvers and their options
  -v, --version  print the version
  -h, --help     print this page

The exit status is 0 whenever problem.sol was written; that file says how the solve ended.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the solution.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        request = parse(
            sys.argv[1:] if arguments is None else arguments, os.environ.get(OPTIONS_VARIABLE, "")
        )
        if request.action == "solve":
            _solve(request)
        elif request.action == "version":
            print(COMMAND, __version__)
        else:
            print(*([_USAGE] if request.action == "help" else []), *_option_list(), sep="\n")
    except ValueError as error:
        return _complain(str(error))
    except OSError as error:
        return _complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        return _complain("out of memory; free some, or solve a smaller problem")
    except KeyboardInterrupt:
        return _complain("interrupted with no point to report", _INTERRUPTED)
    return 0


def _solve(request: Request) -> None:
    if request.solver not in METHODS:
        raise ValueError(f"there is no solver {request.solver!r}; choose from {', '.join(METHODS)}")
    problem = read_problem(request.path)
    _check_writable(problem.stub + ".sol")
    declare_multipliers(problem.model)
    results = SolverFactory(request.solver).solve(
        problem.model, tee=request.options.get("print_level") != "0", options=request.options
    )
    message = f"{request.solver} {__version__}: {results.solver.message}"
    write_sol(problem, message, results.solver.id)


def _check_writable(path: str) -> None:
    """Refuse now, not after a long solve."""
    if not os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK):
        raise ValueError(f"{path} cannot be written; copy the NL file to a folder you can write to")


def _option_list() -> Iterator[str]:
    for name, method in METHODS.items():
        yield f"{name}: {method.summary}"
        options: type = method.options
        for option in declared(options):
            yield f"  {option.name} ({option.domain}; default {_as_typed(option.default)})"
            yield textwrap.indent(textwrap.fill(option.meaning, 74), " " * 6)


def _as_typed(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value) or '""'


def _complain(message: str, status: int = _REFUSED) -> int:
    print(f"{COMMAND}: {' '.join(message.splitlines())}", file=sys.stderr)
    return status
