"""Parameter estimation from one or more experiments: Janka (2015), sections 3.1 and 3.2."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var, value
from scipy import special

from pyomo_procopt._wording import listed
from pyomo_procopt.design.components import (
    assign,
    local_name,
    members_of,
    parameters_of,
    settings_of,
)
from pyomo_procopt.design.errors import DesignError, one_of
from pyomo_procopt.design.experiment import equalities_of, require_model, time_of
from pyomo_procopt.design.fitted import Estimate
from pyomo_procopt.design.gauss_newton import GaussNewton, Outcome
from pyomo_procopt.design.labels import labelled, labelled_measurements, labelled_parameters
from pyomo_procopt.design.least_squares import LeastSquares
from pyomo_procopt.design.observable import observables
from pyomo_procopt.design.observations import Observation, Reader, Trial, inputs_of
from pyomo_procopt.design.prior import prior_information
from pyomo_procopt.design.statistics import null_space, require_identifiable
from pyomo_procopt.design.table import Format
from pyomo_procopt.design.trials import Subject
from pyomo_procopt.dynamic.collocation.options import count
from pyomo_procopt.dynamic.simulate_flow import ATOL, RTOL
from pyomo_procopt.dynamic.timeline import Timeline, as_list
from pyomo_procopt.report.sheet import Sheet

logger = logging.getLogger(__name__)

_UNLIKELY = 1e-4  # of a chi-square, if the model and the sigmas are right


def estimate(
    model: Any,
    data: Any = None,
    *,
    parameters: Any = None,
    measurements: Any = None,
    conditions: Any = None,
    controls: Any = None,
    constraints: Any = None,
    prior: Estimate | Sequence[Estimate] | None = None,
    wrt: Any = None,
    time: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    intervals: int = 20,
    control_shape: str | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
    load: bool = True,
) -> Estimate:
    """Fit parameters to data by constrained Gauss-Newton. docs/estimation.md has the details.

    ``data`` is a CSV file, a DataFrame, a dict of columns or an array, or a list with one of
    those for each experiment; ``conditions`` then has a dict of settings for each. Models that
    are labelled for parmest, or a list of them, need nothing else.

    The parameters get their estimates, unless ``load`` is false. Nothing else in the model changes.
    """
    form = Format(None if decimal is None else one_of("decimal", decimal, ".,"), encoding)
    shape = (
        None
        if control_shape is None
        else one_of("control_shape", control_shape, ("constant", "linear"))
    )
    shooting = count("intervals", intervals), {"control_shape": shape, "rtol": rtol, "atol": atol}
    models = _models(model, data)
    with PauseGC():
        subjects = [
            _subject(one, wrt, parameters, measurements, controls, constraints, *shooting)
            for one in models
        ]
        names = _common_names(subjects)
        fit = LeastSquares(subjects[0].parameters)
        if data is None:
            for number, subject in enumerate(subjects):
                subject.enter(fit, [(number, _labelled_trial(subject, conditions))])
        else:
            subjects[0].enter(fit, _trials(subjects[0], data, conditions, time, form))
        is_noise_known = _add_knowledge(fit, subjects, names, prior)
        method = GaussNewton(fit, options or {}, tee)
        result = _conclude(fit, method, method.solve(), names, is_noise_known)
    for subject in subjects if load and result.converged else ():
        for parameter, found in zip(subject.parameters, result.values.values(), strict=True):
            assign(parameter, found)
    return result


def _models(given: Any, data: Any) -> list[Any]:
    several = list(given) if isinstance(given, list | tuple) else [given]
    models = [m.get_labeled_model() if hasattr(m, "get_labeled_model") else m for m in several]
    for model in models or [None]:
        require_model(model)
    if len(models) > 1 and data is not None:
        raise DesignError("data go with one model; give its experiments by conditions=[...]")
    return models


def _subject(
    model: Any,
    wrt: Any,
    parameters: Any,
    measurements: Any,
    controls: Any,
    constraints: Any,
    *rest: Any,
) -> Subject:
    time = time_of(model, wrt)
    parameters = labelled_parameters(model) if parameters is None else parameters
    parameters = parameters_of(parameters, model, None if time is None else Timeline(model, time))
    measurements = labelled_measurements(model) if measurements is None else measurements
    if controls is None:
        controls = [v for v, _ in labelled(model, "experiment_inputs") if v.is_variable_type()]
    observed, restrictions = (
        observables(measurements, model, time),
        equalities_of(constraints, model),
    )
    return Subject(model, time, parameters, as_list(controls), observed, restrictions, *rest)


def _common_names(subjects: list[Subject]) -> list[str]:
    """Puts the parameters of every model in the order of the first."""
    names = [local_name(p, subjects[0].model) for p in subjects[0].parameters]
    for number, subject in enumerate(subjects):
        own = {local_name(p, subject.model): p for p in subject.parameters}
        if different := own.keys() ^ set(names):
            raise DesignError(
                f"model {number} and model 0 differ in the parameters {listed(sorted(different))}; "
                "label the same in all"
            )
        subject.parameters = [own[name] for name in names]
    return names


def _labelled_trial(subject: Subject, conditions: Any) -> Trial:
    outputs = labelled(subject.model, "experiment_outputs")
    numbers = np.array([number for _, number in outputs], float)
    if conditions is not None or len(outputs) != len(subject.observed) or np.isnan(numbers).all():
        raise DesignError(
            "there are no data; pass data=, or give measured values in the suffix "
            "experiment_outputs, without measurements= and conditions="
        )
    found = [Observation(k, None, numbers[[k]]) for k in np.isfinite(numbers).nonzero()[0]]
    return Trial(None, {}, found)


def _trials(
    subject: Subject, data: Any, conditions: Any, key: str | None, form: Format
) -> list[tuple[int, Trial]]:
    """Each with the number of its experiment, and with all its settings."""
    model, time = subject.model, subject.time
    timeline = None if time is None else Timeline(model, time)
    chosen = [v for one in subject.controls for v in members_of(one, model, "controls", Var)]
    single = [v for v in chosen if timeline is None or id(v) not in timeline.place]
    inputs = inputs_of(model, timeline, single, subject.parameters)
    reader = Reader(subject.observed, model, time, inputs)
    is_list = isinstance(data, list | tuple) and len(data) > 0 and all(map(_is_table, data))
    numbers: dict[Any, int] = {}
    trials = [
        (numbers.setdefault((k, trial.experiment), len(numbers)), trial)
        for k, source in enumerate(data if is_list else [data])
        for trial in reader.read(source, key, form)
    ]
    if not isinstance(conditions, list | tuple) or any(isinstance(c, tuple) for c in conditions):
        conditions = [conditions] * len(numbers)
    if len(conditions) != len(numbers):
        raise DesignError(
            f"the data have {len(numbers)} experiments and conditions has {len(conditions)} "
            "entries; give a dict for each"
        )
    settings = [settings_of(one, model, timeline, "conditions") for one in conditions]
    return [
        (k, trial._replace(settings=settings[k] | trial.settings))
        for k, trial in trials
        if trial.observations
    ]


def _is_table(given: Any) -> bool:
    is_named = isinstance(given, str | os.PathLike) or hasattr(given, "items")
    return is_named or np.array(given, object).ndim == 2 or getattr(given, "dtype", None) == np.void


def _add_knowledge(
    fit: LeastSquares, subjects: list[Subject], names: list[str], prior: Any
) -> bool:
    """Add the priors. Returns whether the sigmas are given."""
    observed = [one for subject in subjects for one in subject.observed]
    unknown = [one.label for one in observed if one.measurement.sigma is None]
    if unknown and (len(unknown) < len(observed) or prior is not None):
        raise DesignError(
            f"{listed(unknown)} has no sigma, so it cannot be weighed against other data; give one"
        )
    if unknown:
        fit.model.noise = 0.01 * max(abs(point.measured) for point in fit.points) or 1.0
    for one in as_list(prior):
        if not isinstance(one, Estimate):
            raise DesignError("prior must be an earlier result of estimate, or a list of them")
        centre = np.array([one.values.get(name, 0.0) for name in names])
        fit.add_prior(prior_information(one, names, np.ones(len(names))), centre)
    return not unknown


def _conclude(
    fit: LeastSquares, method: GaussNewton, outcome: Outcome, names: list[str], is_known: bool
) -> Estimate:
    numbers, notes = np.array([p.value for p in fit.theta]), list(outcome.notes)
    is_scaled = np.abs(numbers) > 1e-9 * np.abs(fit.guesses)
    scales = np.where(is_scaled, numbers, 1.0)
    information = method.linearise(scales)
    if outcome.status.solved:
        require_identifiable(information, names, is_scaled.tolist())
    else:
        cause = outcome.status.name.lower().replace("_", " ")
        notes.append(f"The fit did not converge ({cause}); start from better parameter values.")
    square = sum(residual.value**2 for residual, _ in fit.residuals)
    freedom, sigma = len(fit.residuals) - null_space(information.restrictions).shape[1], None
    if not is_known:
        if freedom < 1:
            raise DesignError("there are too few data to estimate sigma as well; give sigma")
        variance = max(square / freedom, 1e-100)
        information = information._replace(matrix=information.matrix / variance)
        square, sigma = float(freedom), float(fit.model.noise.value * np.sqrt(variance))
    elif freedom > 0 and special.chdtrc(freedom, square) < _UNLIKELY:
        notes.append(
            "The residuals are too large for the sigmas: the model or a sigma is wrong, or this "
            "is a local minimum. The intervals are too narrow."
        )
    if limiting := method.limits_reached(names):
        notes.append(f"The estimate is at the limit of {listed(limiting)}, which intervals ignore.")
    for note in notes:
        logger.warning("%s", note)
    rows = [
        (*point[:4], value(point.predicted), sigma or value(point.sigma)) for point in fit.points
    ]
    table = Sheet(("experiment", "time", "measurement", "value", "fitted", "sigma"), rows)
    values = dict(zip(names, numbers.tolist(), strict=True))
    figures = outcome.status.solved, outcome.iterations, square, freedom, sigma
    return Estimate(values, *figures, table, notes, information, scales, is_scaled.tolist())
