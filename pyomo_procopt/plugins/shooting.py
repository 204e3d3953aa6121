"""Registers ``procopt.multiple_shooting``. Its work is imported when it is first applied."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory


@TransformationFactory.register(
    "procopt.multiple_shooting", doc="Parameterise a pyomo.dae model by direct multiple shooting."
)
class MultipleShooting(Transformation):
    """An adaptive integrator between the nodes; docs/shooting.md has the options."""

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        _shoot(model, keywords)

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        # Rules and options refer to the original, so that is transformed, copied and put back.
        applied = _shoot(model, keywords)
        try:
            return model.clone()
        finally:
            applied.checkpoint.restore()


def _shoot(model: Any, keywords: dict[str, Any]) -> Any:
    from pyomo_procopt.dynamic.shooting.options import Options
    from pyomo_procopt.dynamic.shooting.transform import shoot

    return shoot(model, Options.parse(keywords))
