"""Options, each declared once. Validation, `--help` and the reference page come from here."""

import dataclasses
import difflib
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from pyomo_procopt.methods import ipopt_options

Options = TypeVar("Options", bound="CommonOptions")


class UnknownOption(ValueError):
    name = ""


class Declaration(NamedTuple):
    name: str
    default: Any
    domain: str
    meaning: str
    parse: Callable[[Any], Any]  # raises ValueError or TypeError outside the domain


def declare(default: Any, domain: str, meaning: str, parse: Callable[[Any], Any]) -> Any:
    details = {"domain": domain, "meaning": meaning, "parse": parse}
    return dataclasses.field(default=default, metadata=details)


def _number(given: Any) -> float:
    """Ipopt's option files also write 1e-8 as 1d-8."""
    return float(given.lower().replace("d", "e") if isinstance(given, str) else given)


def _nonzero(given: Any) -> float:
    if not 0 < abs(value := _number(given)) < math.inf:
        raise ValueError
    return value


def real(
    default: float, meaning: str, above: float = 0.0, at_most: float = math.inf, zero: bool = False
) -> Any:
    """A number above `above`; with `zero`, that limit itself is allowed."""

    def parse(given: Any) -> float:
        value = _number(given)
        if not (above < value <= at_most or (zero and value == above)):
            raise ValueError
        return value

    top = f" and <= {at_most:g}" if at_most < math.inf else ""
    return declare(default, f"a number {'>=' if zero else '>'} {above:g}{top}", meaning, parse)


def whole(default: int, meaning: str, least: int = 0) -> Any:
    def parse(given: Any) -> int:
        value = _number(given)
        if not value.is_integer() or value < least:
            raise ValueError
        return int(value)

    return declare(default, f"a whole number >= {least}", meaning, parse)


def choice(default: str, others: tuple[str, ...], meaning: str) -> Any:
    allowed = (default, *others)

    def parse(given: Any) -> str:
        return allowed[allowed.index(str(given).strip().lower())]

    return declare(default, "one of " + ", ".join(allowed), meaning, parse)


def switch(default: bool, meaning: str) -> Any:
    def parse(given: Any) -> bool:
        return ("no", "false", "0", "yes", "true", "1").index(str(given).strip().lower()) >= 3

    return declare(default, "yes or no", meaning, parse)


def text(meaning: str) -> Any:
    return declare("", "text", meaning, str)


@dataclasses.dataclass(frozen=True)
class CommonOptions:
    """Termination, limits, scaling and output: the same for every method."""

    tol: float = real(1e-8, "Largest scaled error in the optimality conditions at a solution.")
    constr_viol_tol: float = real(1e-4, "Largest unscaled constraint violation at a solution.")
    dual_inf_tol: float = real(1.0, "Largest unscaled error in stationarity at a solution.")
    compl_inf_tol: float = real(1e-4, "Largest unscaled complementarity at a solution.")
    acceptable_tol: float = real(1e-6, "Like tol, for a point that is only acceptable.")
    acceptable_iter: int = whole(15, "Stop after this many acceptable points in a row; 0: never.")
    acceptable_constr_viol_tol: float = real(1e-4, "Like constr_viol_tol, for an acceptable point.")
    acceptable_dual_inf_tol: float = real(1e10, "Like dual_inf_tol, for an acceptable point.")
    acceptable_compl_inf_tol: float = real(1e-2, "Like compl_inf_tol, for an acceptable point.")
    acceptable_obj_change_tol: float = real(
        1e20, "Largest relative change of the objective at an acceptable point.", zero=True
    )
    diverging_iterates_tol: float = real(1e20, "A variable beyond this size has diverged.")
    max_iter: int = whole(3000, "Most iterations.")
    max_wall_time: float = real(1e20, "Most seconds on the clock, reading included.", zero=True)
    max_cpu_time: float = real(1e20, "Most seconds of processor time.")
    nlp_scaling_method: str = choice(
        "gradient-based",
        ("user-scaling", "none"),
        "gradient-based applies any scaling_factor suffixes, then scales down steep rows; "
        "user-scaling applies the suffixes alone.",
    )
    use_scaling_factors: bool = switch(True, "Whether scaling_factor suffixes are applied.")
    presolve: str = choice(
        "auto",
        ("yes", "no"),
        "Remove variables that a linear equation fixes or ties to one other; auto: if many. "
        "no also turns off the freezing of idle variables.",
    )
    nlp_scaling_max_gradient: float = real(100.0, "Gradient-based scaling caps slopes at this.")
    obj_scaling_factor: float = declare(
        1.0,
        "a number other than 0",
        "A further factor for the objective; a negative one reverses its sense.",
        _nonzero,
    )
    noise_level: float = real(
        0.0,
        "The largest error in a constraint's value, as a simulator's own tolerance causes.",
        zero=True,
    )
    smoothing: float = real(
        0.0, "Round off abs, min, max and Expr_if within this distance of their kinks.", zero=True
    )
    second_try: bool = switch(True, "After a failure, or at a doubtful solution, try once more.")
    warm_start_init_point: bool = switch(
        False, "Start from the multipliers in the suffixes dual, ipopt_zL_in and ipopt_zU_in."
    )
    print_level: int = whole(5, "With tee: 0 prints nothing, 1 to 4 the summary, 5 the table too.")
    output_file: str = text("Also write the iteration table and the summary to this file.")


_NAMED: dict[type, dict[str, Declaration]] = {}


def declared(options: type) -> tuple[Declaration, ...]:
    return tuple(
        Declaration(f.name, f.default, **f.metadata)
        for f in dataclasses.fields(options)
        if f.metadata
    )


def _by_name(options: type) -> dict[str, Declaration]:
    if options not in _NAMED:
        _NAMED[options] = {declaration.name: declaration for declaration in declared(options)}
    return _NAMED[options]


def parse(options: type[Options], given: Mapping[str, Any]) -> Options:
    """Validate the user's options. Values may be strings, and names may have Pyomo's prefix OF_."""
    known, values = _by_name(options), dict[str, Any]()
    for spelt, value in given.items():
        name = str(spelt).removeprefix("OF_")
        if name in known and value is not None:
            try:
                values[name] = known[name].parse(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"option {name}={value!r} is not valid; give {known[name].domain}"
                ) from None
        elif "forwarded" in options.__dataclass_fields__ and ipopt_options.accepts(name):
            values.setdefault("forwarded", {})[name] = value
        elif name in ipopt_options.NOTABLE:
            logging.getLogger("pyomo.procopt").warning("The option %s has no effect here.", name)
        elif not (name in known or ipopt_options.accepts(name)):
            close = difflib.get_close_matches(name.lower(), [*known, *ipopt_options.NAMES], n=3)
            remedy = (
                f"did you mean {' or '.join(close)}?" if close else "`procopt --help` lists all."
            )
            error = UnknownOption(f"there is no option {spelt!r}; {remedy}")
            error.name = name
            raise error
    return options(**values)
