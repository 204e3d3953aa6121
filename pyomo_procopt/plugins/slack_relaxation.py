"""Registers ``procopt.slack_relaxation``. Its work is imported when it is first applied."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.transformation import ReverseTransformationToken


@TransformationFactory.register(
    "procopt.slack_relaxation", doc="Let constraints and bounds be violated, at a price."
)
class SlackRelaxation(Transformation):
    """docs/slack-relaxation.md has the options."""

    def _apply_to(self, model: Any, reverse: Any = None, **keywords: Any) -> Any:
        if reverse is None:
            block = _relax(model, keywords)
            return ReverseTransformationToken(type(self), model, [], {"block": block})
        if keywords or not isinstance(reverse, ReverseTransformationToken):
            raise ValueError("reverse takes what apply_to returned, and no other option beside it")
        reverse.check_token_valid(type(self), model, [])
        return reverse.reverse_dict["block"].undo()

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        block = _relax(model, keywords)
        try:
            return model.clone()
        finally:
            block.undo()


def _relax(model: Any, keywords: dict[str, Any]) -> Any:
    from pyomo_procopt.dynamic.slacks.options import Options
    from pyomo_procopt.dynamic.slacks.transform import relax

    return relax(model, Options.parse(keywords))
