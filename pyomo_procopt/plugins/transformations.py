"""Registers ``procopt.collocation``. Its work is imported when it is first applied."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_procopt.dynamic import nested_integrals

nested_integrals.allow()


@TransformationFactory.register(
    "procopt.collocation", doc="Discretise a pyomo.dae model by collocation on finite elements."
)
class Collocation(Transformation):
    """Orthogonal collocation at Radau or Legendre points; docs/collocation.md has the options."""

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        _collocate(model, keywords)

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        # Rules and options refer to the original, so that is transformed, copied and put back.
        applied = _collocate(model, keywords)
        try:
            return model.clone()
        finally:
            applied.checkpoint.restore()


def _collocate(model: Any, keywords: dict[str, Any]) -> Any:
    from pyomo_procopt.dynamic.collocation.options import Options
    from pyomo_procopt.dynamic.collocation.transform import collocate

    return collocate(model, Options.parse(keywords))
