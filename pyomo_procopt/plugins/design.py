"""Registers ``procopt.oed``. Its work is imported when it is first applied."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory


@TransformationFactory.register("procopt.oed", doc="Pose an optimal experimental design problem.")
class ExperimentalDesign(Transformation):
    """Adds the block ``oed``; docs/experimental-design.md has the options."""

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        _design(model, keywords)

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        checkpoint = _design(model, keywords)
        try:
            return model.clone()
        finally:
            checkpoint.restore()


def _design(model: Any, keywords: dict[str, Any]) -> Any:
    from pyomo_procopt.design.options import Options
    from pyomo_procopt.design.transform import design

    return design(model, Options.parse(keywords))
