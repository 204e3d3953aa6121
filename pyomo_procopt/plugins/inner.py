"""The solver inside a search, and its share of the options."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeVar

from pyomo_procopt.methods.options import CommonOptions, declared, parse
from pyomo_procopt.plugins import engine
from pyomo_procopt.plugins.registry import METHODS

Options = TypeVar("Options", bound=CommonOptions)

#: These apply to the search as a whole.
_OF_THE_SEARCH = "max_wall_time", "print_level", "output_file"


class InnerSolver:
    """A `LocalSolver` that can travel to a worker."""

    def __init__(self, name: Any, given: Mapping[str, Any], barred: tuple[str, ...] = ()) -> None:
        allowed = [one for one in METHODS if one not in barred]
        if name not in allowed:
            raise ValueError(
                f"solver={name!r} cannot be used here; give one of {', '.join(allowed)}"
            )
        self.name = name
        self.given = {
            str(key).removeprefix("OF_"): one for key, one in given.items() if one is not None
        }
        self.options = parse(METHODS[name].options, given)
        #: Of all solves in this process, by phase.
        self.seconds: Counter[str] = Counter()

    def __call__(self, model: Any, warm: bool = False, **limits: Any) -> engine.Outcome:
        options = limits | self.given
        request = engine.Request(self.name, options, warmstart=warm, loads=lambda _: False)
        outcome: engine.Outcome = METHODS[self.name].run(model, request)
        self.seconds.update({phase: s for phase, s in outcome.seconds.items() if phase != "total"})
        return outcome

    def changed_options(self) -> dict[str, Any]:
        """Components appear by name."""
        defaults = vars(type(self.options)())
        given = {name: _by_name(one) for name, one in vars(self.options).items()}
        return {name: one for name, one in given.items() if one != _by_name(defaults[name])}


def _by_name(given: Any) -> Any:
    if isinstance(given, list | tuple) or hasattr(given, "wildcard_keys"):
        return [_by_name(one) for one in given]
    return given.name if hasattr(given, "parent_component") else given


def split_options(
    kind: type[Options], given: Mapping[str, Any], barred: tuple[str, ...]
) -> tuple[Options, InnerSolver]:
    """The search's options, and the solver that gets all others."""
    common = {option.name for option in declared(CommonOptions)}
    own = {option.name for option in declared(kind)} - common | set(_OF_THE_SEARCH)
    given = {str(name).removeprefix("OF_"): one for name, one in given.items()}
    options = parse(kind, {name: one for name, one in given.items() if name in own | common})
    passed = {name: one for name, one in given.items() if name not in own}
    try:
        return options, InnerSolver(vars(options)["solver"], passed, barred)
    except ValueError as error:
        if str(error).startswith("there is no option"):
            _hint_at_own(kind, passed, error)
        raise


def _hint_at_own(kind: type[CommonOptions], passed: Mapping[str, Any], error: ValueError) -> None:
    """A misspelt name may be one of the search's, which only its own refusal suggests."""
    for name, one in passed.items():
        if repr(name) in str(error):
            parse(kind, {name: one})
